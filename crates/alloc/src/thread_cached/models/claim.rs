//! loom models of a heap's claim.

use std::sync::Arc;

use loom::thread::yield_now;

use crate::model::memory::Watched;
use crate::model::{spawn, twins};
use crate::sharing::word::Word;
use crate::thread_cached::claim::Claim;

/// Runs `own` against a helper, and checks that no use of the pages is lost and that the claim ends free.
fn against_a_helper<W: Word + 'static>(own: fn(&Claim<W>, &Watched) -> usize) {
    let shared = Arc::new((Claim::<W>::new(), Watched::new()));
    let helped = Arc::new(Watched::new());
    let helper = spawn({
        let (shared, helped) = (shared.clone(), helped.clone());
        move || _ = shared.0.try_help(|| (shared.1.touch(), helped.touch()))
    });
    yield_now();
    let uses = own(&shared.0, &shared.1);
    helper.join().unwrap();
    assert_eq!(shared.0.try_help(|| shared.1.read()), Some(uses + helped.read()));
}

fn the_owner_waits_for_a_helper_and_keeps_it_out<W: Word + 'static>() {
    against_a_helper::<W>(|claim, pages| {
        claim.enter(yield_now);
        claim.enter(yield_now);
        pages.touch();
        // SAFETY: it was entered twice.
        unsafe {
            claim.leave();
            pages.touch();
            claim.leave();
        }
        2
    });
}
twins!(the_owner_waits_for_a_helper_and_keeps_it_out);

fn a_new_owner_passes_over_a_heap_that_is_being_helped<W: Word + 'static>() {
    against_a_helper::<W>(|claim, pages| {
        if !claim.try_enter() {
            return 0;
        }
        pages.touch();
        // SAFETY: it was entered above.
        unsafe { claim.leave() };
        1
    });
}
twins!(a_new_owner_passes_over_a_heap_that_is_being_helped);

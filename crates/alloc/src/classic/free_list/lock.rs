//! The region has no spare word, so the lock is the low bit of the pointer to the first cell.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crossbeam_utils::Backoff;

use crate::sharing::word::Word;

const LOCKED: usize = 1;

/// Runs `work` with the lock held. It gets the head's value, and may change it.
pub(super) fn with_head<W: Word, R>(word: &W, work: impl FnOnce(&mut usize) -> R) -> R {
    /// Storing the new head also clears the bit.
    struct Held<'w, W: Word>(&'w W, usize);
    impl<W: Word> Drop for Held<'_, W> {
        fn drop(&mut self) {
            self.0.store(self.1, Release);
        }
    }
    let backoff = Backoff::new();
    loop {
        let head = word.load(Relaxed);
        if head & LOCKED == 0 && word.compare_exchange(head, head | LOCKED, Acquire, Relaxed).is_ok() {
            return work(&mut Held(word, head).1);
        }
        W::pause(&backoff);
    }
}

#[cfg(test)]
mod models {
    use std::sync::Arc;

    use super::*;
    use crate::model::memory::Watched;
    use crate::model::{spawn, twins};

    fn the_head_bit_excludes_and_keeps_every_update<W: Word + 'static>() {
        let shared = Arc::new((W::new(8), Watched::new()));
        let work = {
            let shared = shared.clone();
            move || (0..2).for_each(|_| with_head(&shared.0, |head| *head += 8 * shared.1.touch()))
        };
        let other = spawn(work.clone());
        work();
        other.join().unwrap();
        assert_eq!(shared.0.load(Relaxed), 8 + 8 * (1 + 2 + 3 + 4));
    }
    twins!(the_head_bit_excludes_and_keeps_every_update);
}

//! Every alignment up to 4 MiB, with awkward sizes.

use super::context::Context;
use super::definition::{Cadence, Scenario};
use super::need::Need;
use super::writer::{NATURAL, Writer};
use crate::call::{Align, Function, Symbol};
use crate::check::trial::Trial;
use crate::event::Action;

pub(super) const RUST: Scenario = Scenario {
    name: "edge-alignments",
    exposes: "every alignment, with awkward sizes",
    needs: &[Need::Rust],
    cadence: Cadence::Once,
    trials: |context| trials(context, Function::MALLOC),
};

pub(super) const POSIX_MEMALIGN: Scenario = Scenario {
    name: "posix_memalign",
    exposes: "every alignment, with awkward sizes",
    needs: &[Need::PosixMemalign],
    cadence: Cadence::Once,
    trials: RUST.trials,
};

pub(super) const ALIGNED_ALLOC: Scenario = Scenario {
    name: "aligned_alloc",
    exposes: "every alignment, with awkward sizes",
    needs: &[Need::Function(Symbol::ALIGNED_ALLOC)],
    cadence: Cadence::Once,
    trials: |context| trials(context, Symbol::ALIGNED_ALLOC.function),
};

fn trials(context: &Context, function: Function) -> Vec<Trial> {
    let limits = context.limits();
    let mut script = Writer::default();
    for bytes in (0..=22).map(|power| 1 << power).filter(|&bytes| bytes <= limits.max_align.min(limits.largest)) {
        let sizes = [0, 1, 24, bytes - 1, bytes, bytes, bytes + 1, 3 * bytes / 2, 2 * bytes, 100_001];
        let spacer = Action::malloc(40);
        script.together(
            sizes
                .into_iter()
                .flat_map(|size| [Action::request(function, size, Align::new(bytes).unwrap_or(NATURAL)), spacer]),
        );
    }
    vec![context.script(script)]
}

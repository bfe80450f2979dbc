//! Any churn, with a liking for boundaries.

use super::context::Context;
use super::definition::{Cadence, Scenario};
use crate::call::Align;
use crate::check::limits::Limits;
use crate::check::trial::{PlanTrial, Trial};
use crate::random::Random;
use crate::workload::profile::{FreeOrder, Length, Live, Phase, Population, Profile, Sizes};
use crate::workload::{DEFAULT_HEAP_SIZE, Shape};

pub(super) const SCENARIO: Scenario = Scenario {
    name: "random",
    exposes: "random churn, with sizes near powers of two and near their alignment",
    needs: &[],
    cadence: Cadence::EveryRound(PLANS),
    trials,
};

const PLANS: u64 = 16;
/// Verifying more live bytes than this would leave time for few seeds.
const MOST_LIVE_BYTES: u64 = 6 << 20;

fn trials(context: &mut Context) -> Vec<Trial> {
    let number = context.case.number;
    // One thread comes first, because its faults are the easiest to read.
    let threads = context.threads(if number < PLANS / 2 { &[1] } else { &[2, 2, 2, 3, 4, 8, 16] });
    let heap_size =
        context.host.settings.heap_size.unwrap_or([300_000, 4 << 20, DEFAULT_HEAP_SIZE][number as usize % 3]);
    let limits = context.limits_at(heap_size);
    let profile = profile(&mut context.random, threads, limits);
    let trial = context.profile(profile);
    vec![Trial::Plan(PlanTrial { shape: Shape { heap_size, ..trial.shape }, ..trial })]
}

fn sizes(random: &mut Random, alignments: &[Align], limits: Limits) -> Sizes {
    let max =
        (1u64 << random.pick(&[5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 16, 18, 20, 22])).min(limits.largest / 2).max(2);
    let near = |random: &mut Random, size: u64| {
        size.saturating_add_signed(random.pick(&[0, 0, 0, -1, 1, -1, 1, -8, 8, -16, 16, -32])).max(1)
    };
    match random.below(6) {
        0 => Sizes::Uniform { min: random.between(1, max), max },
        1 => Sizes::LogUniform { min: 1, max },
        // A few sizes meet each other's holes often.
        2 => Sizes::weighted((0..random.between(1, 4)).map(|_| (random.between(1, max), 1.0)).collect::<Vec<_>>()),
        _ => {
            let powers = (0..=max.ilog2()).flat_map(|power| [1 << power, 1 << power, 3 << power >> 1]);
            let boundaries = powers.chain(alignments.iter().flat_map(|align| [align.bytes() as u64; 4]));
            let around: Vec<_> = boundaries.flat_map(|size| [size; 3]).map(|size| near(random, size)).collect();
            Sizes::weighted(around.into_iter().map(|size| (size, (size as f64).powf(-0.25))))
        }
    }
}

fn phase(random: &mut Random, limits: Limits) -> (Phase, Population) {
    let widest = random.pick(&[0, 0, 4, 6, 8, 12, 16]);
    let alignments = limits.alignments((0..widest.min(6)).map(|_| 1 << random.between(0, widest)).collect::<Vec<_>>());
    let sizes = sizes(random, &alignments, limits);
    let padding = alignments.iter().map(|align| align.bytes() as u64).sum::<u64>() / alignments.len() as u64;
    let bytes = limits.total.map_or(u64::MAX, |total| total / 4 * random.pick(&[1, 2, 3, 6])).min(MOST_LIVE_BYTES);
    let live = (bytes / (sizes.mean() as u64 + padding + 8)).min(random.pick(&[4, 30, 300, 3000, 3000])).max(2);
    let realloc = random.pick(&[0.0, 0.05, 0.3, 0.7]);
    let phase = Phase { ops: Some(random.pick(&[500, 5000])), rate: None };
    let population = Population {
        alignments,
        calloc: random.pick(&[0.0, 0.1, 0.3]),
        realloc,
        growth: random.pick(&[None, None, Some(1.02), Some(2.0)]).filter(|_| realloc > 0.0),
        free_order: random.pick(&[FreeOrder::Random, FreeOrder::Random, FreeOrder::Lifo, FreeOrder::Fifo]),
        burst: random.pick(&[1, 3, 30, 3000]),
        remote_free: random.pick(&[0.0, 0.1, 0.5, 1.0]),
        ..Population::new(Live::Blocks(live), sizes)
    };
    (phase, population)
}

fn profile(random: &mut Random, threads: usize, limits: Limits) -> Profile {
    let phases = (0..random.between(1, 3)).map(|_| phase(random, limits)).collect();
    let turnover = random.pick(&[None, None, None, Some(1500)]);
    Profile::with_phases(threads, Some(Length::Ops(30_000)), phases).with_turnover(turnover)
}

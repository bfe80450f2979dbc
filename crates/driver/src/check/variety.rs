//! The profiles that a check makes up, different for each seed.

use crate::plan::Align;
use crate::random::Random;
use crate::workload::profile::{FreeOrder, Length, Live, Phase, Profile, Sizes};

/// What the allocator can take.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub(super) largest: u64,
    /// `None` if it has no bound.
    pub(super) total: Option<u64>,
    pub(super) max_align: u64,
}

/// Verifying more live bytes than this would leave time for few seeds.
const MOST_LIVE_BYTES: u64 = 6 << 20;

impl Limits {
    fn alignments(self, wanted: impl IntoIterator<Item = u64>) -> Vec<Align> {
        let possible = wanted.into_iter().filter(|&align| align <= self.max_align && align <= self.largest / 4);
        possible.filter_map(Align::new).chain([Align::NATURAL]).collect()
    }

    /// Churn of up to `blocks` blocks of up to `max` bytes, or what fills half of the heap.
    fn churn(self, blocks: u64, max: u64) -> Phase {
        let sizes = Sizes::LogUniform { min: 1, max: max.min(self.largest / 8).max(1) };
        let fitting = self.total.map_or(blocks, |total| total / 2 / (sizes.mean() as u64 + 32));
        Phase::new(Live::Blocks(blocks.min(fitting).max(1)), sizes)
    }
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

fn phase(random: &mut Random, limits: Limits) -> Phase {
    let widest = random.pick(&[0, 0, 4, 6, 8, 12, 16]);
    let alignments = limits.alignments((0..widest.min(6)).map(|_| 1 << random.between(0, widest)).collect::<Vec<_>>());
    let sizes = sizes(random, &alignments, limits);
    let padding = alignments.iter().map(|align| align.bytes() as u64).sum::<u64>() / alignments.len() as u64;
    let bytes = limits.total.map_or(u64::MAX, |total| total / 4 * random.pick(&[1, 2, 3, 6])).min(MOST_LIVE_BYTES);
    let live = (bytes / (sizes.mean() as u64 + padding + 8)).min(random.pick(&[4, 30, 300, 3000, 3000])).max(2);
    let realloc = random.pick(&[0.0, 0.05, 0.3, 0.7]);
    Phase {
        ops: Some(random.pick(&[500, 5000])),
        alignments,
        calloc: random.pick(&[0.0, 0.1, 0.3]),
        realloc,
        growth: random.pick(&[None, None, Some(1.02), Some(2.0)]).filter(|_| realloc > 0.0),
        free_order: random.pick(&[FreeOrder::Random, FreeOrder::Random, FreeOrder::Lifo, FreeOrder::Fifo]),
        burst: random.pick(&[1, 3, 30, 3000]),
        remote_free: random.pick(&[0.0, 0.1, 0.5, 1.0]),
        ..Phase::new(Live::Blocks(live), sizes)
    }
}

/// Anything, with a liking for boundaries.
pub(super) fn random(seed: u64, threads: usize, limits: Limits) -> Profile {
    let random = &mut Random::new(seed, u64::MAX / 2);
    let phases = (0..random.between(1, 3)).map(|_| phase(random, limits)).collect();
    Profile {
        turnover: random.pick(&[None, None, None, Some(1500)]),
        ..Profile::new(threads, Some(Length::Ops(30_000)), phases)
    }
}

/// Little more than each thread's first few calls, which they make together.
pub(super) fn first_allocations(threads: usize, limits: Limits) -> Profile {
    Profile::new(threads, Some(Length::Ops(8 * threads as u64)), vec![limits.churn(4 * threads as u64, 256)])
}

/// Threads that live for a moment, and leave their blocks to others.
pub(super) fn thread_exits(threads: usize, limits: Limits) -> Profile {
    let phase = Phase { remote_free: 0.3, realloc: 0.1, ..limits.churn(400, 4096) };
    Profile { turnover: Some(150), ..Profile::new(threads, Some(Length::Ops(20_000)), vec![phase]) }
}

/// Every path of a busy program, for forking in the middle of.
pub(super) fn busy(threads: usize, limits: Limits) -> Profile {
    Profile::new(threads, None, vec![Phase { burst: 200, remote_free: 0.2, ..limits.churn(1000, 1 << 20) }])
}

/// Steady live sets, each of which leaks in its own way, with their names.
pub(super) fn steady(limits: Limits) -> [(&'static str, Profile); 4] {
    let every_call =
        |phase| Phase { calloc: 0.1, realloc: 0.2, burst: 8, alignments: limits.alignments([64]), ..phase };
    let queue = Profile { producer_consumer: true, ..Profile::new(2, None, vec![limits.churn(1000, 4096)]) };
    [
        ("growth-small", Profile::new(1, None, vec![every_call(limits.churn(1000, 1024))])),
        ("growth-large", Profile::new(1, None, vec![every_call(limits.churn(32, 1 << 19))])),
        ("growth-remote", queue),
        ("growth-thread-exits", Profile { length: None, ..thread_exits(2, limits) }),
    ]
}

//! Regions of every size, each filled to its last byte, emptied and used again.

use super::context::Context;
use super::definition::{Cadence, Scenario};
use super::need::Need;
use super::writer::Writer;
use crate::call::Align;
use crate::check::trial::Trial;
use crate::engine::ordered::Source;
use crate::event::Action;

pub(super) const SCENARIO: Scenario = Scenario {
    name: "regions",
    exposes: "regions from a few bytes to many MiB, at odd sizes and addresses",
    needs: &[Need::Region],
    cadence: Cadence::EveryRound(160),
    trials: |context| {
        let bands = [
            (1, 64),
            (16, 1024),
            (512, 64 << 10),
            (32 << 10, 1 << 20),
            (1, 256),
            (128, 8 << 10),
            (4096, 256 << 10),
            (1 << 20, 40 << 20),
        ];
        let (smallest, largest) = bands[context.case.number as usize % bands.len()];
        let heap_size = context.host.settings.heap_size.unwrap_or_else(|| size_near(context, smallest, largest));
        vec![Trial::Ordered { source: Source::Script(script(context, heap_size).events), heap_size }]
    },
};

/// Draws a region's size, which is often a round number or close to one.
pub(super) fn size_near(context: &mut Context, smallest: u64, largest: u64) -> u64 {
    let random = &mut context.random;
    let size = random.log_uniform(smallest, largest);
    match random.below(6) {
        0 => size.next_power_of_two(),
        1 => (size.next_power_of_two() + random.between(0, 128)).saturating_sub(64).max(1),
        2 => size.next_multiple_of(random.pick(&[8, 16, 1024]).min(size)),
        _ => size,
    }
}

pub(super) fn script(context: &mut Context, region: u64) -> Writer {
    let widest = context.random.pick(&[1, 1, 4, 64, 4096]).min(region.next_power_of_two());
    let alignments = [Align::NATURAL, context.alignment(widest)];
    let random = &mut context.random;
    let mut script = Writer::default();
    let request =
        |size: u64, random: &mut crate::random::Random| Action::malloc_aligned(size.max(1), random.pick(&alignments));

    let nearly_all =
        [region + 1, region, region - region.min(random.log_uniform(1, 256)), region / 8 * 7, region / 2 + 1];
    let asks_for_nearly_all_first = random.chance(0.3);
    if asks_for_nearly_all_first {
        for size in nearly_all {
            script.together([request(size, random)]);
        }
    }
    // Each size takes what the larger ones have left.
    let blocks = random.log_uniform(2, 60);
    let mut size = (region / blocks).max(1);
    let mut live: Vec<u32> =
        (0..blocks + 2).map(|_| script.allocate(request(random.between(size - size / 8, size), random))).collect();
    while size > 1 {
        size /= 2;
        live.extend((0..2).map(|_| script.allocate(request(size, random))));
    }
    for _ in 0..random.log_uniform(1, 60) {
        let place = random.below(live.len() as u64) as usize;
        let size = random.log_uniform(1, (region / blocks).max(1));
        if random.chance(0.3) {
            script.realloc(live[place], size);
        } else {
            script.free_all([live[place]]);
            live[place] = script.allocate(request(size, random));
        }
    }
    live.sort_by_cached_key(|_| random.below(u64::MAX));
    script.free_all(live);
    for size in nearly_all {
        script.together([request(size, random)]);
    }
    script
}

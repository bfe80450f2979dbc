//! The programs of a pool of threads that work one at a time.

use std::sync::Arc;

use super::{Length, Population};
use crate::call::Function;
use crate::plan::{ENDLESS, Kind, Op, Segment, ThreadProgram};
use crate::random::Random;

/// Each thread frees the blocks that the one before it hands over, allocates as many, and hands
/// those on. It then waits for its next turn. The length is rounded up to whole turns of all threads.
pub(super) fn program(
    population: &Population,
    blocks: u32,
    index: usize,
    threads: usize,
    seed: u64,
    length: Option<Length>,
) -> ThreadProgram {
    let random = &mut Random::new(seed, index as u64 + 1);
    let mut request = |slot| {
        let function = if random.chance(population.calloc) { Function::CALLOC } else { Function::MALLOC };
        let align = random.pick(&population.alignments);
        Op::request(function, slot, population.sizes.draw(random), align)
    };
    let work: Vec<Op> =
        (0..blocks).map(&mut request).chain((0..blocks).map(|slot| Op::new(Kind::Give, slot, 0))).collect();
    let frees = (0..blocks).flat_map(|_| [Op::new(Kind::Take, 0, 0), Op::new(Kind::Free, 0, 0)]);
    // The first thread has nothing to wait for at the start.
    let prelude = if index == 0 { work.len() } else { 0 };
    let ops: Vec<Op> = work[..prelude].iter().copied().chain(frees).chain(work.iter().copied()).collect();
    let start = prelude as u64;
    let round_len = (ops.len() - prelude) as u64;
    let end = match length {
        Some(Length::Time(_)) => ENDLESS,
        Some(Length::Ops(calls)) => start + calls.div_ceil(2 * u64::from(blocks) * threads as u64) * round_len,
        None => start + round_len,
    };
    ThreadProgram {
        round: vec![Segment { ops: prelude..ops.len(), repeats: 1 }],
        ops: Arc::new(ops),
        prelude,
        slots: blocks as usize,
        outgoing: vec![index],
        incoming: vec![(index + threads - 1) % threads],
        filled: start,
        warm: start,
        end,
        ..ThreadProgram::default()
    }
}

//! Asking a new heap how much it can give.

use serde::{Deserialize, Serialize};

use super::Pass;
use crate::plan::Align;
use crate::system::link::Failure;
use crate::system::resident::Resident;

/// An allocator that gives this much is taken to have no bound.
pub(crate) const PLENTY: u64 = 2 << 30;
/// So is one that makes this much resident while it is asked, or gives this many blocks.
const PLENTY_RESIDENT: u64 = 512 << 20;
pub(crate) const PLENTY_OF_BLOCKS: usize = 1 << 16;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Question {
    /// Whether it serves a request of this size.
    Serves(u64),
    /// The largest request that it serves. Each size is tried on a new instance.
    Largest,
    /// How many bytes it gives in blocks of this size.
    Total(u64),
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Answer {
    /// `None` if there is plenty.
    pub(crate) bytes: Option<u64>,
    /// With the heap exhausted, the program's own allocator fails too.
    pub(crate) holds_the_driver: bool,
}

/// The largest size up to `most` that `serves` accepts.
pub(crate) fn bisect(most: u64, mut serves: impl FnMut(u64) -> Result<bool, Failure>) -> Result<u64, Failure> {
    let (mut served, mut refused) = (0, most + 1);
    while refused - served > 1 {
        let size = served.midpoint(refused);
        *(if serves(size)? { &mut served } else { &mut refused }) = size;
    }
    Ok(served)
}

impl Pass<'_> {
    pub(crate) fn answer(&self, question: Question) -> Result<Answer, Failure> {
        crate::system::watch::Board::enter_lane(0);
        self.link.board.lane(0).in_call.store(true, std::sync::atomic::Ordering::Relaxed);
        let serves = |size| Ok(self.factory.build(self.heap_size).map_err(Failure::Unable)?.serves(size));
        let bytes = match question {
            Question::Serves(size) => serves(size)?.then_some(size),
            Question::Largest => Some(bisect(self.heap_size, serves)?),
            Question::Total(size) => return self.exhaust(size),
        };
        Ok(Answer { bytes, holds_the_driver: false })
    }

    fn exhaust(&self, size: u64) -> Result<Answer, Failure> {
        let subject = self.factory.build(self.heap_size).map_err(Failure::Unable)?;
        let program_is_served = || {
            let mut bytes = Vec::<u8>::new();
            let reserved = bytes.try_reserve_exact(size as usize);
            std::hint::black_box(bytes);
            reserved.is_ok()
        };
        let (before, plenty_resident) = (Resident::read()?.now, PLENTY_RESIDENT.min(self.memory_limit / 2));
        let mut blocks = Vec::with_capacity(PLENTY_OF_BLOCKS);
        let answer = loop {
            let given = blocks.len() as u64 * size;
            let is_resident = size > 1 << 16 && Resident::read()?.now > before + plenty_resident;
            if given >= PLENTY || blocks.len() == PLENTY_OF_BLOCKS || is_resident {
                break Answer::default();
            }
            self.link.board.beat();
            match subject.malloc(size as usize, Align::NATURAL) {
                block if block.is_null() => {
                    break Answer { bytes: Some(given), holds_the_driver: !program_is_served() };
                }
                block => blocks.push(block),
            }
        };
        // A child's blocks go with it.
        if !self.link.is_in_a_child() || answer.holds_the_driver {
            // SAFETY: each was just allocated so.
            blocks.into_iter().rev().for_each(|block| unsafe { subject.free(block, size as usize, Align::NATURAL) });
        }
        Ok(answer)
    }
}

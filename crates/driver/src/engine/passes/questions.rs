//! Asking a new heap how much it can give.

use serde::{Deserialize, Serialize};

use super::pass::Pass;
use crate::call::Align;
use crate::engine::factory::Subject;
use crate::system::fatal::catch_panic;
use crate::system::link::Failure;
use crate::system::resident::{Resident, footprint};

/// An allocator that gives this much is taken to have no bound.
pub(crate) const PLENTY: u64 = 2 << 30;
/// An allocator is also taken to have no bound if it makes this much resident while it is asked, or gives this
/// many blocks.
const PLENTY_RESIDENT: u64 = 512 << 20;
pub(crate) const PLENTY_OF_BLOCKS: usize = 1 << 16;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Question {
    /// Whether the heap serves a request of this size.
    Serves(u64),
    /// The largest request that the heap serves. Each size is tried on a new instance.
    Largest,
    /// How many bytes the heap gives in blocks of this size.
    Total(u64),
    /// As `Largest`, on copies of one instance, since a heap on a region may be made only once in a process.
    LargestOnRegion,
    /// How many bytes the heap gives before it uses any again.
    Reuse,
    /// How much memory is left behind by instances that have been dropped.
    LeftByDrops,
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
        if serves(size)? {
            served = size;
        } else {
            refused = size;
        }
    }
    Ok(served)
}

impl Pass<'_> {
    pub(crate) fn answer(&self, question: Question) -> Result<Answer, Failure> {
        crate::system::watch::StatusPage::enter_thread_slot(0);
        self.link.status_page.thread_slot(0).in_call.store(true, std::sync::atomic::Ordering::Relaxed);
        let serves = |size| Ok(self.new_instance()?.serves(size));
        let bytes = match question {
            Question::Serves(size) => serves(size)?.then_some(size),
            Question::Largest => Some(bisect(self.heap_size, serves)?),
            Question::Total(size) => return self.exhaust(size),
            Question::LargestOnRegion => self.largest_on_region()?,
            Question::Reuse => self.first_reuse()?,
            Question::LeftByDrops => self.left_by_drops()?,
        };
        Ok(Answer { bytes, holds_the_driver: false })
    }

    fn new_instance(&self) -> Result<Box<dyn Subject + '_>, Failure> {
        self.factory.build(self.heap_size).map_err(Failure::Unable)
    }

    /// The largest request that the heap serves, or `None` if asking damages the heap. A plan then finds that
    /// out, with a script.
    fn largest_on_region(&self) -> Result<Option<u64>, Failure> {
        const PANICS: u8 = 2;
        let subject = self.new_instance()?;
        let ask = |size| {
            self.link.status_page.beat();
            self.link.ask_in_a_copy(|| catch_panic(|| subject.serves(size)).map_or(PANICS, u8::from))
        };
        match ask(1) {
            // A heap that sets itself up on first use refuses its region only then.
            Some(PANICS) if self.heap_size < 64 << 10 => {
                Err(Failure::Unable("the heap refuses a region so small".to_owned()))
            }
            Some(PANICS) | None => Ok(None),
            Some(_) => {
                let serves = |size| {
                    ask(size).filter(|&answer| answer != PANICS).map(|answer| answer == 1).ok_or(Failure::Interrupted)
                };
                Ok(bisect(self.heap_size, serves).ok())
            }
        }
    }

    /// Blocks are freed in the order of their allocation, since many arenas do take back their latest one.
    fn first_reuse(&self) -> Result<Option<u64>, Failure> {
        const SIZE: usize = 32;
        const LIVE: usize = 4;
        let subject = self.new_instance()?;
        let mut blocks: Vec<*mut u8> = Vec::with_capacity(2048);
        while blocks.len() < blocks.capacity() {
            let block = subject.malloc(SIZE, Align::NATURAL);
            if block.is_null() {
                break;
            } else if blocks.iter().any(|earlier| earlier.addr().abs_diff(block.addr()) < SIZE) {
                return Ok(Some((blocks.len() * SIZE) as u64));
            }
            blocks.push(block);
            if let Some(oldest) = blocks.len().checked_sub(LIVE + 1) {
                // SAFETY: the block was allocated with this size and alignment, and each block comes to be the
                // oldest once.
                unsafe { subject.free(blocks[oldest], SIZE, Align::NATURAL) };
            }
        }
        Ok((blocks.len() <= 2 * LIVE).then_some(0))
    }

    /// The bytes that dropped instances leave resident, or `None` if they leave most of what they gave.
    fn left_by_drops(&self) -> Result<Option<u64>, Failure> {
        const SIZE: usize = 4096;
        const BLOCKS: usize = 256;
        const INSTANCES: usize = 32;
        let before = footprint()?;
        for _ in 0..INSTANCES {
            let subject = self.new_instance()?;
            let blocks = (0..BLOCKS).map(|_| subject.malloc(SIZE, Align::NATURAL)).filter(|block| !block.is_null());
            for block in blocks.collect::<Vec<_>>() {
                // SAFETY: the block was just allocated with this size and alignment.
                unsafe {
                    block.write_bytes(1, SIZE);
                    subject.free(block, SIZE, Align::NATURAL);
                }
            }
            self.link.status_page.beat();
        }
        Ok(Some(footprint()?.saturating_sub(before)).filter(|&left| left < (SIZE * BLOCKS * INSTANCES / 2) as u64))
    }

    fn exhaust(&self, size: u64) -> Result<Answer, Failure> {
        let subject = self.new_instance()?;
        let program_is_served = || {
            let mut bytes = Vec::<u8>::new();
            let reserved = bytes.try_reserve_exact(size as usize);
            std::hint::black_box(bytes);
            reserved.is_ok()
        };
        let before = Resident::read()?.now;
        let plenty_resident = PLENTY_RESIDENT.min(self.memory_limit / 2);
        let mut blocks = Vec::with_capacity(PLENTY_OF_BLOCKS);
        let answer = loop {
            let given = blocks.len() as u64 * size;
            let is_resident = size > 1 << 16 && Resident::read()?.now > before + plenty_resident;
            if given >= PLENTY || blocks.len() == PLENTY_OF_BLOCKS || is_resident {
                break Answer::default();
            }
            self.link.status_page.beat();
            match subject.malloc(size as usize, Align::NATURAL) {
                block if block.is_null() => {
                    break Answer { bytes: Some(given), holds_the_driver: !program_is_served() };
                }
                block => blocks.push(block),
            }
        };
        // A child's blocks go with it.
        if !self.link.is_in_a_child() || answer.holds_the_driver {
            // SAFETY: each block was just allocated with this size and alignment.
            blocks.into_iter().rev().for_each(|block| unsafe { subject.free(block, size as usize, Align::NATURAL) });
        }
        Ok(answer)
    }
}

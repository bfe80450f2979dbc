//! Finding out how much an allocator can give.

use rustix::process::{Resource, getrlimit};

use super::{Allocator, Extent};
use crate::engine::Subject;
use crate::engine::passes::Capacity;
use crate::fault::Fault;
use crate::plan::Align;
use crate::system::isolate::Isolation;
use crate::system::link::Failure;
use crate::system::resident::Resident;

/// An allocator that gives this much is taken to have no bound.
const PLENTY: u64 = 2 << 30;
/// So is one that makes this much resident while it is asked, or gives this many blocks.
const PLENTY_RESIDENT: u64 = 512 << 20;
const PLENTY_OF_BLOCKS: usize = 1 << 16;

/// What a bounded heap holds when new.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct Bounds {
    /// The largest single request.
    pub(crate) largest: u64,
    pub(crate) total: u64,
    /// It is the program's global allocator. The bounds are then a share that leaves room for the driver.
    pub(crate) holds_the_driver: bool,
}

impl Bounds {
    pub(crate) fn capacity(self) -> Capacity {
        Capacity { largest: self.largest, times: (self.total / self.largest.max(1)).min(PLENTY_OF_BLOCKS as u64) }
    }
}

/// The largest size up to `most` that `serves` accepts.
fn bisect(most: u64, mut serves: impl FnMut(u64) -> Result<bool, Failure>) -> Result<u64, Failure> {
    let (mut served, mut refused) = (0, most + 1);
    while refused - served > 1 {
        let size = served.midpoint(refused);
        *(if serves(size)? { &mut served } else { &mut refused }) = size;
    }
    Ok(served)
}

/// The bytes given in blocks of `size` before a failure, and whether the program's own allocator
/// then fails too. `None` if there is plenty.
fn exhaust(subject: &dyn Subject, size: u64, beat: impl Fn()) -> Result<Option<(u64, bool)>, Failure> {
    let program_is_served = || {
        let mut bytes = Vec::<u8>::new();
        let reserved = bytes.try_reserve_exact(size as usize);
        std::hint::black_box(bytes);
        reserved.is_ok()
    };
    let before = Resident::read()?.now;
    let mut blocks = Vec::with_capacity(PLENTY_OF_BLOCKS);
    let given = loop {
        let given = blocks.len() as u64 * size;
        let is_resident = size > 1 << 16 && Resident::read()?.now > before + PLENTY_RESIDENT;
        if given >= PLENTY || blocks.len() == PLENTY_OF_BLOCKS || is_resident {
            break None;
        }
        beat();
        match subject.malloc(size as usize, Align::NATURAL) {
            block if block.is_null() => break Some((given, !program_is_served())),
            block => blocks.push(block),
        }
    };
    // SAFETY: each was just allocated so.
    blocks.into_iter().rev().for_each(|block| unsafe { subject.free(block, size as usize, Align::NATURAL) });
    Ok(given)
}

impl Allocator<'_> {
    /// `None` if it has no bound. Each question goes to a new instance, so no answer depends on
    /// how well the allocator frees.
    pub(crate) fn bounds(&self, heap_size: u64, isolation: &Isolation) -> Result<Option<Bounds>, Failure> {
        let build = || self.factory.build(heap_size).map_err(Failure::Unable);
        let serves = |size| build().map(|subject| subject.serves(size));
        let asking = |size: u64| {
            move |failure| match failure {
                Failure::Fault(fault) => {
                    let message = format!("a new heap, asked for blocks of {size} bytes: {}", fault.message);
                    Failure::Fault(Fault { message, ..fault })
                }
                other => other,
            }
        };
        let total = |size| {
            isolation
                .run(crate::system::crash_report::Played::Nothing, |link| {
                    exhaust(&*build()?, size, || link.board.beat())
                })
                .map_err(asking(size))
        };
        // Under such a limit any allocator runs out, at a point that the driver's own memory moves.
        let limited = [Resource::As, Resource::Data].into_iter().any(|resource| getrlimit(resource).current.is_some());
        match self.extent {
            Extent::HeapSize => {
                let largest =
                    isolation.run(crate::system::crash_report::Played::Nothing, |_| bisect(heap_size, serves))?;
                Ok(Some(Bounds { largest, total: heap_size, holds_the_driver: false }))
            }
            Extent::Unknown if self.region.is_some() || (!limited && total(PLENTY / 32)?.is_some()) => {
                let largest = bisect(PLENTY, |size| {
                    isolation.run(crate::system::crash_report::Played::Nothing, |_| serves(size)).map_err(asking(size))
                })?;
                // A limit on the size of a request is no limit on the heap.
                Ok(total(largest.max(1))?.map(|(total, holds_the_driver)| match holds_the_driver {
                    true => Bounds { largest: largest / 4, total: largest.max(total) / 4, holds_the_driver },
                    false => Bounds { largest, total, holds_the_driver },
                }))
            }
            Extent::Unknown | Extent::Unbounded => Ok(None),
        }
    }
}

//! What a subject is held to, and the checks on one block.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::observer::{Checked, Held};
use super::pattern::{Pattern, foreign_id};
use super::sample::{HUGE, each_part};
use crate::call::{Align, IMPOSSIBLE_SIZE};
use crate::fault::{Fault, FaultKind, Rule, Waived};
use crate::subject::{Calls, Contract};
use crate::system::guarded::GuardedRegion;
use crate::system::resident::visit_resident_pages;
use crate::system::watch::StatusPage;

/// The terms of a verifying pass.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Terms {
    pub(crate) contract: Contract,
    /// Where the blocks of a heap that cannot be asked must lie.
    pub(crate) region: Option<Range<usize>>,
    /// No more than this is owed to a request that names no alignment.
    pub(crate) min_align: usize,
    /// A request for up to this many bytes must be served. It is 0 for a heap that may be full.
    pub(crate) must_serve: usize,
    /// Only parts of a block of this size are verified.
    pub(crate) sparse_from: usize,
    pub(crate) waived: Waived,
}

impl Terms {
    pub(crate) fn new(contract: Contract) -> Self {
        Self {
            contract,
            region: None,
            min_align: usize::MAX,
            must_serve: 0,
            sparse_from: usize::MAX,
            waived: Waived::default(),
        }
    }
}

/// Which pattern a block holds, and over how many bytes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Filling {
    /// One more than the position that wrote it times the number of thread slots, plus the slot.
    pub(super) id: u64,
    pub(super) len: usize,
}

/// What all threads hold blocks to.
pub(super) struct Rules<'a> {
    pub(super) terms: &'a Terms,
    pub(super) bounds: Option<Range<usize>>,
    pub(super) thread_slots: usize,
    pub(super) status_page: &'a StatusPage,
    /// For a script that is played in order, as if in one slot: the thread of each operation.
    pub(super) threads: &'a [u32],
}

pub(super) fn fault<T>(kind: FaultKind, message: String) -> Checked<T> {
    Err(Box::new(Fault::new(kind, message)))
}

/// # Safety
/// `part` of the block at `start` is live, and the caller holds it.
pub(super) unsafe fn bytes<'b>(start: *mut u8, part: Range<usize>) -> &'b [u8] {
    // SAFETY: the caller's promise.
    unsafe { std::slice::from_raw_parts(start.add(part.start), part.len()) }
}

impl<'a> Rules<'a> {
    pub(super) fn new(
        terms: &'a Terms,
        subject: Option<&dyn Calls>,
        thread_slots: usize,
        status_page: &'a StatusPage,
    ) -> Self {
        let span = subject.and_then(|subject| subject.heap()).map(|heap| heap.span()).filter(|span| span.start > 0);
        let region = subject.and_then(|subject| subject.region()).map(GuardedRegion::widest);
        let bounds = span.or(region).or(terms.region.clone());
        Self { terms, bounds, thread_slots, status_page, threads: &[] }
    }

    /// A fault, unless `rule` is waived.
    #[cold]
    pub(super) fn broken(&self, rule: Rule, kind: FaultKind, message: impl FnOnce() -> String) -> Checked {
        if self.terms.waived.enforces(rule) {
            Err(Box::new(Fault::new(kind, message()).breaking(rule)))
        } else {
            Ok(())
        }
    }

    fn origin(&self, id: u64) -> String {
        let (operation, thread) = match (id - 1).checked_rem(self.threads.len() as u64) {
            Some(operation) => (operation, self.threads[operation as usize].into()),
            None => ((id - 1) / self.thread_slots as u64, (id - 1) % self.thread_slots as u64),
        };
        format!("operation {operation} of thread {thread}")
    }

    pub(super) fn describe(&self, start: usize, filling: Filling) -> String {
        format!("the block of {} bytes at {start:#x} (from {})", filling.len, self.origin(filling.id))
    }

    /// # Safety
    /// `block` is live, and no other thread holds it.
    #[inline]
    pub(super) unsafe fn fill(&self, block: &Held<Filling>) {
        let pattern = Pattern::new(block.note.id, block.start.addr());
        _ = each_part::<()>(block.note.len, self.terms.sparse_from, |part| {
            // SAFETY: the caller's promise.
            unsafe { pattern.from(part.start).fill(block.start.add(part.start), part.len()) };
            Ok(())
        });
    }

    /// # Safety
    /// As for `fill`.
    #[inline]
    pub(super) unsafe fn check_intact(&self, block: &Held<Filling>) -> Checked {
        let pattern = Pattern::new(block.note.id, block.start.addr());
        each_part(block.note.len, self.terms.sparse_from, |part| {
            let offset = part.start;
            // SAFETY: the caller's promise.
            let bytes = unsafe { bytes(block.start, part) };
            if pattern.from(offset).matches(bytes) {
                Ok(())
            } else {
                self.explain(block, pattern.from(offset), bytes, offset)
            }
        })
    }

    #[cold]
    fn explain(&self, block: &Held<Filling>, pattern: Pattern, bytes: &[u8], offset: usize) -> Checked {
        let (address, snapshot) = (block.start.addr(), bytes.to_vec());
        let name = self.describe(address, block.note);
        let mismatch = pattern.describe_mismatch(&snapshot, address, offset);
        let furthest =
            self.status_page.thread_slots().map(|thread_slot| thread_slot.position.load(Relaxed)).max().unwrap_or(0);
        let last_id = (furthest + 1024 + self.threads.len() as u64) * self.thread_slots as u64;
        match foreign_id(&snapshot, address + offset, block.note.id, last_id) {
            Some(id) => {
                fault(FaultKind::Overlap, format!("{name} was given out again by {}: {mismatch}", self.origin(id)))
            }
            None => fault(FaultKind::Corruption, format!("{name} changed while it was live: {mismatch}")),
        }
    }

    /// Whether the first `len` bytes at `start` are what `old` held.
    ///
    /// # Safety
    /// The bytes belong to a live block that the caller holds.
    #[inline]
    pub(super) unsafe fn check_kept(&self, old: &Held<Filling>, start: *mut u8, len: usize, what: &str) -> Checked {
        let pattern = Pattern::new(old.note.id, old.start.addr());
        each_part(old.note.len, self.terms.sparse_from, |part| {
            let (offset, pattern) = (part.start, pattern.from(part.start));
            // SAFETY: the caller's promise.
            let bytes = unsafe { bytes(start, offset.min(len)..part.end.min(len)) };
            if pattern.matches(bytes) {
                return Ok(());
            }
            self.broken(Rule::ReallocContents, FaultKind::ReallocContents, || {
                format!("the block at {start:?} {what}: {}", pattern.describe_mismatch(bytes, start.addr(), offset))
            })
        })
    }

    /// # Safety
    /// `len` bytes at `start` are a live block that the caller holds.
    #[inline]
    pub(super) unsafe fn check_zeroed(&self, start: *mut u8, len: usize) -> Checked {
        let check = |part: Range<usize>| {
            let offset = part.start;
            // SAFETY: the caller's promise.
            let bytes = unsafe { bytes(start, part) };
            if Pattern::ZERO.matches(bytes) {
                return Ok(());
            }
            self.broken(Rule::Zeroing, FaultKind::CallocNotZero, || {
                format!(
                    "the block at {start:?} is not zeroed: {}",
                    Pattern::ZERO.describe_mismatch(bytes, start.addr(), offset)
                )
            })
        };
        let mut outcome = each_part(len, self.terms.sparse_from, check);
        // Old contents can lie anywhere in a huge block, but only on pages that are resident.
        if len >= HUGE.max(self.terms.sparse_from) {
            let page_size = rustix::param::page_size();
            visit_resident_pages(start.addr()..start.addr() + len, |page| {
                if outcome.is_ok() {
                    outcome = check(page.saturating_sub(start.addr())..len.min(page + page_size - start.addr()));
                }
            });
        }
        outcome
    }

    #[inline]
    pub(super) fn check_place(&self, block: &Held<Filling>, size: usize, resized: bool) -> Checked {
        let start = block.start.addr();
        if size as u64 >= IMPOSSIBLE_SIZE {
            return fault(FaultKind::SizeOverflow, format!("a request that no machine can meet returned {start:#x}"));
        }
        let is_plain = block.align() == Align::NATURAL || (resized && self.terms.contract.is_c());
        let owed = self.terms.contract.alignment(size, block.align(), resized);
        let owed = if is_plain { owed.min(self.terms.min_align) } else { owed };
        if start & (owed - 1) != 0 {
            self.misaligned(start, size, owed, is_plain)?;
        }
        match &self.bounds {
            // An empty block may have any address.
            _ if size == 0 => Ok(()),
            Some(bounds) if start < bounds.start || start.saturating_add(size) > bounds.end => fault(
                FaultKind::OutOfBounds,
                format!("{size} bytes at {start:#x} are not inside the heap, {bounds:#x?}"),
            ),
            _ => Ok(()),
        }
    }

    #[cold]
    fn misaligned(&self, start: usize, size: usize, owed: usize, is_plain: bool) -> Checked {
        // A library serves a small alignment from its malloc, so one fault there explains both.
        let follows_from_plain = owed <= 16 && !self.terms.waived.enforces(Rule::PlainAlignment);
        let rule = if is_plain || follows_from_plain { Rule::PlainAlignment } else { Rule::RequestedAlignment };
        let message = || format!("{size} bytes at {start:#x} are not aligned to {owed}");
        self.broken(rule, FaultKind::Misaligned, message).map_err(|mut fault| {
            fault.evidence.alignment = Some(1 << start.trailing_zeros());
            fault
        })
    }
}

//! The observer that checks every block. It shares nothing, so it hides no race.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::live::{LiveMeter, LiveTotal};
use super::observer::{Checked, Held, Observer};
use super::pattern::{Pattern, foreign_id};
use crate::fault::{Fault, FaultKind};
use crate::plan::{IMPOSSIBLE_SIZE, Kind};
use crate::random::Random;
use crate::subject::Contract;
use crate::system::watch::{Board, LaneBoard};

/// Which pattern a block holds, and over how many bytes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Filling {
    /// One more than the position that wrote it times the number of lanes, plus the lane.
    pub(super) id: u64,
    pub(super) len: usize,
}

/// What all threads hold blocks to.
pub(super) struct Rules<'a> {
    pub(super) contract: Contract,
    pub(super) bounds: Option<Range<usize>>,
    pub(super) lanes: usize,
    pub(super) board: &'a Board,
}

pub(crate) struct Verify<'a> {
    rules: &'a Rules<'a>,
    lane: usize,
    board: &'a LaneBoard,
    position: u64,
    live: LiveMeter<'a>,
    yields: Option<Yields>,
    pub(super) served: u64,
}

/// Gives up the core now and then, so that threads meet in new orders.
struct Yields {
    random: Random,
    countdown: u64,
    longest_gap: u64,
}

fn fault<T>(kind: FaultKind, message: String) -> Checked<T> {
    Err(Box::new(Fault::new(kind, message)))
}

/// # Safety
/// `len` bytes at `start` belong to a live block that the caller holds.
unsafe fn bytes<'b>(start: *mut u8, len: usize) -> &'b [u8] {
    // SAFETY: the caller's promise.
    unsafe { std::slice::from_raw_parts(start, len) }
}

impl Rules<'_> {
    fn origin(&self, id: u64) -> String {
        format!("operation {} of thread {}", (id - 1) / self.lanes as u64, (id - 1) % self.lanes as u64)
    }

    pub(super) fn describe(&self, start: usize, filling: Filling) -> String {
        format!("the block of {} bytes at {start:#x} (from {})", filling.len, self.origin(filling.id))
    }

    /// # Safety
    /// `block` is live, and no other thread holds it.
    #[inline]
    pub(super) unsafe fn check_intact(&self, block: &Held<Filling>) -> Checked {
        // SAFETY: the caller's promise.
        let bytes = unsafe { bytes(block.start, block.note.len) };
        let pattern = Pattern::new(block.note.id, block.start.addr());
        if pattern.matches(bytes) { Ok(()) } else { self.explain(block, pattern, bytes) }
    }

    #[cold]
    fn explain(&self, block: &Held<Filling>, pattern: Pattern, bytes: &[u8]) -> Checked {
        let (address, snapshot) = (block.start.addr(), bytes.to_vec());
        let (name, mismatch) = (self.describe(address, block.note), pattern.describe_mismatch(&snapshot, address));
        let furthest = self.board.lanes().map(|lane| lane.position.load(Relaxed)).max().unwrap_or(0);
        match foreign_id(&snapshot, address, block.note.id, (furthest + 1024) * self.lanes as u64) {
            Some(id) => {
                fault(FaultKind::Overlap, format!("{name} was given out again by {}: {mismatch}", self.origin(id)))
            }
            None => fault(FaultKind::Corruption, format!("{name} changed while it was live: {mismatch}")),
        }
    }

    fn check_bounds(&self, start: usize, size: usize) -> Checked {
        match &self.bounds {
            Some(bounds) if start < bounds.start || start.saturating_add(size) > bounds.end => fault(
                FaultKind::OutOfBounds,
                format!("{size} bytes at {start:#x} are not inside the heap, {bounds:#x?}"),
            ),
            _ => Ok(()),
        }
    }

    #[inline]
    fn check_place(&self, block: &Held<Filling>, size: usize, resized: bool) -> Checked {
        let (start, align) = (block.start.addr(), self.contract.alignment(size, block.align(), resized));
        if size as u64 >= IMPOSSIBLE_SIZE {
            return fault(FaultKind::SizeOverflow, format!("a request that no machine can meet returned {start:#x}"));
        }
        if start & (align - 1) != 0 {
            return fault(FaultKind::Misaligned, format!("{size} bytes at {start:#x} are not aligned to {align}"));
        }
        self.check_bounds(start, size)
    }
}

impl<'a> Verify<'a> {
    /// With `yield_seed`, it perturbs the schedule.
    pub(super) fn new(rules: &'a Rules<'a>, lane: usize, live: &'a LiveTotal, yield_seed: Option<u64>) -> Self {
        let yields = yield_seed.filter(|_| rules.lanes > 1).map(|seed| {
            let longest_gap = Random::new(seed, u64::MAX).pick(&[16, 256, 4096, 1 << 20]);
            Yields { random: Random::new(seed, !(lane as u64 + 1)), countdown: 1, longest_gap }
        });
        Self { rules, lane, board: rules.board.lane(lane), position: 0, live: LiveMeter::new(live), yields, served: 0 }
    }

    /// # Safety
    /// `block` is live, with `len` bytes.
    #[inline]
    unsafe fn fill(&mut self, block: &mut Held<Filling>, len: usize) {
        block.note = Filling { id: self.position * self.rules.lanes as u64 + self.lane as u64 + 1, len };
        // SAFETY: the caller's promise.
        unsafe { Pattern::new(block.note.id, block.start.addr()).fill(block.start, len) }
    }

    /// # Safety
    /// `len` bytes at `start` belong to a live block.
    #[inline]
    unsafe fn expect(start: *mut u8, len: usize, pattern: Pattern, kind: FaultKind, what: &str) -> Checked {
        // SAFETY: the caller's promise.
        let bytes = unsafe { bytes(start, len) };
        if pattern.matches(bytes) {
            return Ok(());
        }
        fault(
            kind,
            format!("the block at {:#x} {what}: {}", start.addr(), pattern.describe_mismatch(bytes, start.addr())),
        )
    }
}

impl Observer for Verify<'_> {
    type Note = Filling;

    #[inline]
    fn at(&mut self, position: u64) {
        self.position = position;
        self.board.position.store(position, Relaxed);
        if let Some(yields) = &mut self.yields {
            yields.countdown -= 1;
            if yields.countdown == 0 {
                yields.countdown = yields.random.between(1, yields.longest_gap);
                std::thread::yield_now();
            }
        }
    }

    #[inline]
    fn call<R>(&mut self, _: Kind, call: impl FnOnce() -> R) -> R {
        self.board.in_call.store(true, Relaxed);
        let returned = call();
        self.board.in_call.store(false, Relaxed);
        returned
    }

    unsafe fn allocated(&mut self, block: &mut Held<Filling>, size: usize, zeroed: bool) -> Checked {
        self.rules.check_place(block, size, false)?;
        self.live.add(size);
        self.served += 1;
        // SAFETY: the caller's promise.
        unsafe {
            if zeroed {
                Self::expect(block.start, size, Pattern::ZERO, FaultKind::CallocNotZero, "is not zeroed")?;
            }
            self.fill(block, size);
        }
        Ok(())
    }

    unsafe fn releasing(&mut self, block: &Held<Filling>) -> Checked {
        self.live.remove(block.size());
        // SAFETY: the caller's promise.
        unsafe { self.rules.check_intact(block) }
    }

    unsafe fn resized(&mut self, old: &Held<Filling>, new: &mut Held<Filling>, size: usize) -> Checked {
        self.rules.check_place(new, size, true)?;
        self.live.add(size);
        let pattern = Pattern::new(old.note.id, old.start.addr());
        // SAFETY: the caller's promise.
        unsafe {
            Self::expect(new.start, size.min(old.size()), pattern, FaultKind::ReallocContents, "lost its contents")?;
            self.fill(new, size);
        }
        Ok(())
    }

    unsafe fn kept(&mut self, block: &Held<Filling>) -> Checked {
        self.live.add(block.size());
        let pattern = Pattern::new(block.note.id, block.start.addr());
        // SAFETY: the caller's promise.
        unsafe {
            Self::expect(block.start, block.size(), pattern, FaultKind::ReallocContents, "changed in a failed realloc")
        }
    }

    unsafe fn widened(&mut self, block: &mut Held<Filling>, usable: usize) -> Checked {
        if usable < block.size() || usable as u64 >= IMPOSSIBLE_SIZE {
            let name = self.rules.describe(block.start.addr(), block.note);
            return fault(FaultKind::UsableSize, format!("{name} is said to have {usable} usable bytes"));
        }
        // SAFETY: the caller's promise.
        unsafe {
            self.rules.check_intact(block)?;
            self.fill(block, usable);
        }
        Ok(())
    }

    fn rest(&mut self) {
        self.live.publish();
    }
}

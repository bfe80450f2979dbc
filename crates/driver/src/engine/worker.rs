//! The loop that every pass runs.

use std::ptr::null_mut;
use std::sync::atomic::Ordering::Relaxed;

use super::channel::{Channels, Paused};
use super::signals::Signals;
use crate::fault::Fault;
use crate::plan::{Align, Cursor, ENDLESS, Kind, Op, Plan};
use crate::subject::Calls;
use crate::system::watch::{Board, LaneBoard};

/// Ops between two looks at the outside world.
const CHUNK: usize = 128;

/// A block as its thread remembers it, with whatever the observer adds.
#[derive(Clone, Copy)]
pub(crate) struct Held<T> {
    /// Null where the slot is empty, or the allocation failed.
    pub(super) start: *mut u8,
    /// The size times 256, plus the alignment. A small table disturbs the caches less.
    shape: u64,
    pub(super) note: T,
}

// SAFETY: a block belongs to whoever holds this, and every subject allows frees from any thread.
unsafe impl<T: Send> Send for Held<T> {}

impl<T: Default> Held<T> {
    #[inline]
    pub(super) fn new(start: *mut u8, size: usize, align: Align) -> Self {
        Self { start, shape: (size as u64) << 8 | u64::from(align.0), note: T::default() }
    }

    #[inline]
    fn empty() -> Self {
        Self::new(null_mut(), 0, Align::NATURAL)
    }

    #[inline]
    pub(super) fn size(&self) -> usize {
        (self.shape >> 8) as usize
    }

    #[inline]
    pub(super) fn align(&self) -> Align {
        Align(self.shape as u8)
    }
}

pub(super) type Checked<T = ()> = Result<T, Box<Fault>>;

/// Surrounds each call of the allocator. The hooks get only blocks that are live.
pub(crate) trait Observer: Send {
    type Note: Copy + Default + Send;

    /// Told before each op of its position in the lane.
    #[inline]
    fn at(&mut self, _position: u64) {}

    #[inline]
    fn call<R>(&mut self, _kind: Kind, call: impl FnOnce() -> R) -> R {
        call()
    }

    /// # Safety
    /// `block` was just returned for `size` bytes.
    unsafe fn allocated(&mut self, block: &mut Held<Self::Note>, size: usize, zeroed: bool) -> Checked;

    /// # Safety
    /// `block` is live. It is about to be freed or resized.
    #[inline]
    unsafe fn releasing(&mut self, _block: &Held<Self::Note>) -> Checked {
        Ok(())
    }

    /// # Safety
    /// `old` was just resized to `new`, of `size` bytes.
    #[inline]
    unsafe fn resized(&mut self, _old: &Held<Self::Note>, new: &mut Held<Self::Note>, size: usize) -> Checked {
        // SAFETY: the caller's promise.
        unsafe { self.allocated(new, size, false) }
    }

    /// # Safety
    /// `block` is still live, after a realloc that failed.
    #[inline]
    unsafe fn kept(&mut self, _block: &Held<Self::Note>) -> Checked {
        Ok(())
    }

    /// # Safety
    /// `block` is live, and its allocator says that `usable` bytes of it are.
    unsafe fn widened(&mut self, _block: &mut Held<Self::Note>, _usable: usize) -> Checked {
        Ok(())
    }

    /// Told after each chunk of ops.
    #[inline]
    fn rest(&mut self) {}
}

/// Why a worker stopped.
pub(crate) enum Halt {
    Arrived,
    Paused,
    Respawn,
    Fault(Box<Fault>),
}

impl From<Box<Fault>> for Halt {
    fn from(fault: Box<Fault>) -> Self {
        Self::Fault(fault)
    }
}

impl From<Paused> for Halt {
    fn from(_: Paused) -> Self {
        Self::Paused
    }
}

/// What a worker has done since the start.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) calls: u64,
    pub(crate) failed: u64,
}

pub(crate) struct Worker<'a, O: Observer> {
    index: usize,
    plan: &'a Plan,
    cursor: Cursor<'a>,
    slots: Vec<Held<O::Note>>,
    channels: Channels<'a, Held<O::Note>>,
    signals: &'a Signals,
    board: &'a LaneBoard,
    next_turnover: u64,
    non_calls: u64,
    failed: u64,
    pub(super) observer: O,
}

impl<'a, O: Observer> Worker<'a, O> {
    /// A worker for each lane, with all its memory touched.
    pub(super) fn for_plan(
        plan: &'a Plan,
        signals: &'a Signals,
        board: &'a Board,
        observer: impl Fn(usize) -> O,
    ) -> Vec<Self> {
        let channels = Channels::for_plan(plan, signals, Held::empty());
        let workers = plan.lanes.iter().zip(channels).enumerate().map(|(index, (lane, channels))| Self {
            index,
            plan,
            cursor: Cursor::new(lane),
            slots: (0..lane.slots).map(|_| std::hint::black_box(Held::empty())).collect(),
            channels,
            signals,
            board: board.lane(index),
            next_turnover: plan.turnover.map_or(ENDLESS, |ops| lane.filled + ops),
            non_calls: 0,
            failed: 0,
            observer: observer(index),
        });
        workers.collect()
    }

    pub(super) fn position(&self) -> u64 {
        self.cursor.position()
    }

    pub(super) fn tally(&self) -> Tally {
        Tally { calls: self.cursor.position() - self.non_calls, failed: self.failed }
    }

    /// The live blocks in its slots and on their way to it.
    pub(super) fn visit_blocks(&mut self, mut visit: impl FnMut(&Held<O::Note>)) {
        let mut visit_all =
            |blocks: &[Held<O::Note>]| blocks.iter().filter(|block| !block.start.is_null()).for_each(&mut visit);
        visit_all(&self.slots);
        for (channel, _) in &mut self.channels.incoming {
            if let Ok(waiting) = channel.read_chunk(channel.slots()) {
                <[_; 2]>::from(waiting.as_slices()).into_iter().for_each(&mut visit_all);
            }
        }
    }

    /// Plays up to the position `limit`.
    pub(super) fn play<C: Calls + ?Sized>(&mut self, subject: &C, limit: u64) -> Halt {
        // Out of `self`, the table's address can stay in a register across the calls.
        let mut slots = std::mem::take(&mut self.slots);
        let halt = 'playing: loop {
            let position = self.cursor.position();
            let ops = self.cursor.peek(limit.min(self.next_turnover));
            let ops = &ops[..ops.len().min(CHUNK)];
            if position >= limit {
                break Halt::Arrived;
            } else if self.signals.is_paused() {
                break Halt::Paused;
            } else if ops.is_empty() {
                self.next_turnover = position.saturating_add(self.plan.turnover.unwrap_or(ENDLESS));
                break Halt::Respawn;
            }
            for (done, op) in ops.iter().enumerate() {
                self.observer.at(position + done as u64);
                if let Err(halt) = self.step(subject, op, &mut slots[op.slot as usize]) {
                    self.cursor.advance(done + usize::from(matches!(halt, Halt::Respawn)));
                    break 'playing self.attribute(halt, op);
                }
            }
            self.cursor.advance(ops.len());
            self.observer.rest();
            self.board.position.store(self.cursor.position(), Relaxed);
        };
        self.observer.rest();
        self.slots = slots;
        halt
    }

    #[cold]
    fn attribute(&self, halt: Halt, what: impl std::fmt::Display) -> Halt {
        match halt {
            Halt::Fault(fault) => Halt::Fault(Box::new(fault.during(self.index, self.cursor.position(), what))),
            other => other,
        }
    }

    /// Frees every block that it holds or is sent. No other worker may be playing.
    pub(super) fn free_all<C: Calls + ?Sized>(&mut self, subject: &C) -> Halt {
        self.board.freeing_all.store(true, Relaxed);
        let mut blocks = std::mem::take(&mut self.slots);
        blocks.extend(
            self.channels.incoming.iter_mut().flat_map(|(channel, _)| std::iter::from_fn(|| channel.pop().ok())),
        );
        for (position, block) in (self.cursor.position()..).zip(&mut blocks) {
            self.observer.at(position);
            if let Err(fault) = self.free(subject, block) {
                return self.attribute(Halt::Fault(fault), "free at the end");
            }
        }
        Halt::Arrived
    }

    #[inline(always)]
    fn step<C: Calls + ?Sized>(&mut self, subject: &C, op: &Op, slot: &mut Held<O::Note>) -> Result<(), Halt> {
        let size = op.size as usize;
        // Tests in order of likelihood are predicted better than a jump through a table.
        if op.kind == Kind::Malloc {
            let start = self.observer.call(Kind::Malloc, || subject.malloc(size, op.align));
            Ok(self.keep(slot, start, size, op.align, false)?)
        } else if op.kind == Kind::Free {
            Ok(self.free(subject, slot)?)
        } else {
            self.rarer_step(subject, op, slot)
        }
    }

    #[inline(never)]
    fn rarer_step<C: Calls + ?Sized>(&mut self, subject: &C, op: &Op, slot: &mut Held<O::Note>) -> Result<(), Halt> {
        let size = op.size as usize;
        match op.kind {
            Kind::Give => self.channels.give(size, *slot).map(|()| *slot = Held::empty())?,
            Kind::Take => *slot = self.channels.take(size)?,
            Kind::Realloc if !slot.start.is_null() => self.realloc(subject, slot, size)?,
            Kind::Malloc | Kind::Realloc => {
                let start = self.observer.call(op.kind, || subject.malloc(size, op.align));
                self.keep(slot, start, size, op.align, false)?;
            }
            Kind::Calloc => {
                let start = self.observer.call(op.kind, || subject.calloc(size, op.align));
                self.keep(slot, start, size, op.align, true)?;
            }
            Kind::CallocArray => {
                let (count, each) = self.plan.products[size];
                let start = self.observer.call(Kind::Calloc, || subject.calloc_array(count as usize, each as usize));
                self.keep(slot, start, count.saturating_mul(each) as usize, op.align, true)?;
            }
            Kind::AlignedAlloc => {
                let start = self.observer.call(Kind::Malloc, || subject.aligned_alloc(size, op.align));
                self.keep(slot, start, size, op.align, false)?;
            }
            Kind::Free => self.free(subject, slot)?,
            // SAFETY: the block is live.
            Kind::Usable if !slot.start.is_null() => unsafe {
                subject
                    .usable_size(slot.start)
                    .into_iter()
                    .try_for_each(|usable| self.observer.widened(slot, usable))?;
            },
            Kind::Usable | Kind::Respawn => {}
        }
        self.non_calls += u64::from(!op.is_call());
        if op.kind == Kind::Respawn { Err(Halt::Respawn) } else { Ok(()) }
    }

    #[inline(always)]
    fn keep(&mut self, slot: &mut Held<O::Note>, start: *mut u8, size: usize, align: Align, zeroed: bool) -> Checked {
        *slot = Held::new(start, size, align);
        if start.is_null() {
            self.failed += u64::from(size > 0);
            return Ok(());
        }
        // SAFETY: it was just returned.
        unsafe { self.observer.allocated(slot, size, zeroed) }
    }

    #[inline(always)]
    fn free<C: Calls + ?Sized>(&mut self, subject: &C, slot: &mut Held<O::Note>) -> Checked {
        let block = *slot;
        if !block.start.is_null() {
            // SAFETY: a slot holds a live block with its size and alignment, and is emptied here.
            unsafe {
                self.observer.releasing(&block)?;
                slot.start = null_mut();
                self.observer.call(Kind::Free, || subject.free(block.start, block.size(), block.align()));
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn realloc<C: Calls + ?Sized>(&mut self, subject: &C, slot: &mut Held<O::Note>, size: usize) -> Checked {
        let old = *slot;
        // SAFETY: a slot holds a live block with its size and alignment, and is updated here.
        unsafe {
            self.observer.releasing(&old)?;
            let start = self.observer.call(Kind::Realloc, || subject.realloc(old.start, old.size(), old.align(), size));
            if start.is_null() && size > 0 {
                self.failed += 1;
                return self.observer.kept(&old);
            }
            *slot = Held::new(start, size, old.align());
            if start.is_null() { Ok(()) } else { self.observer.resized(&old, slot, size) }
        }
    }
}

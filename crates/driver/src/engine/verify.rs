//! The observer that checks every block. It shares nothing, so it hides no race.

use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;

use super::live::{LiveMeter, LiveTotal};
use super::observer::{Checked, Held, Observer};
use super::rules::{Filling, Rules, fault};
use crate::call::{Align, Function, IMPOSSIBLE_SIZE};
use crate::fault::{FaultKind, Rule};
use crate::random::Random;
use crate::system::errno;
use crate::system::watch::ThreadStatus;

/// What `errno` holds before each call. No allocator has a reason to set it to this.
const UNTOUCHED: c_int = libc::EDOM;
/// A request with a larger alignment is not an ordinary one.
const ORDINARY_ALIGN: usize = 16;

/// Whoever arranges the conditions of a call, and must know when it starts and ends.
pub(super) trait Conditions: Sync {
    fn enter(&self);
    fn leave(&self);
    /// Whether the system has been made to refuse memory, so that any request may fail.
    fn is_short_of_memory(&self) -> bool;
    /// Looks for a neighbour's bytes in the new tail of a block, which takes knowing what is live.
    ///
    /// # Safety
    /// `old` was just resized to `new`, whose tail has not been written.
    unsafe fn check_tail(&self, old: &Held<Filling>, new: &Held<Filling>) -> Checked;
}

pub(crate) struct Verify<'a> {
    rules: &'a Rules<'a>,
    thread_slot: usize,
    status_page: &'a ThreadStatus,
    position: u64,
    live: LiveMeter<'a>,
    yields: Option<Yields>,
    /// `errno` as the last call left it.
    errno: c_int,
    pub(super) conditions: Option<&'a dyn Conditions>,
    pub(super) served: u64,
}

/// Gives up the core now and then, so that threads meet in new orders.
struct Yields {
    random: Random,
    countdown: u64,
    longest_gap: u64,
}

impl<'a> Verify<'a> {
    /// With `yield_seed`, it perturbs the schedule.
    pub(super) fn new(rules: &'a Rules<'a>, thread_slot: usize, live: &'a LiveTotal, yield_seed: Option<u64>) -> Self {
        let yields = yield_seed.filter(|_| rules.thread_slots > 1).map(|seed| {
            let longest_gap = Random::new(seed, u64::MAX).pick(&[16, 256, 4096, 1 << 20]);
            Yields { random: Random::new(seed, !(thread_slot as u64 + 1)), countdown: 1, longest_gap }
        });
        Self {
            rules,
            thread_slot,
            status_page: rules.status_page.thread_slot(thread_slot),
            position: 0,
            live: LiveMeter::new(live),
            yields,
            errno: 0,
            conditions: None,
            served: 0,
        }
    }

    /// Lets a crash in the block's own bytes be told from one in the call.
    #[inline]
    fn note_returned(&self, block: &Held<Filling>, len: usize) {
        self.status_page.returned[0].store(block.start.addr(), Relaxed);
        self.status_page.returned[1].store(len, Relaxed);
    }

    /// # Safety
    /// `block` is live, with `len` bytes.
    #[inline]
    unsafe fn fill(&mut self, block: &mut Held<Filling>, len: usize) {
        block.note = Filling { id: self.position * self.rules.thread_slots as u64 + self.thread_slot as u64 + 1, len };
        // SAFETY: the caller's promise.
        unsafe { self.rules.fill(block) }
    }
}

impl Observer for Verify<'_> {
    type Note = Filling;

    #[inline]
    fn at(&mut self, position: u64) {
        self.position = position;
        self.status_page.position.store(position, Relaxed);
        if let Some(yields) = &mut self.yields {
            yields.countdown -= 1;
            if yields.countdown == 0 {
                yields.countdown = yields.random.between(1, yields.longest_gap);
                std::thread::yield_now();
            }
        }
    }

    #[inline]
    fn call<R>(&mut self, _: Function, call: impl FnOnce() -> R) -> R {
        self.query(call)
    }

    #[inline]
    fn query<R>(&mut self, call: impl FnOnce() -> R) -> R {
        self.status_page.in_call.store(true, Relaxed);
        errno::set(UNTOUCHED);
        if let Some(conditions) = self.conditions {
            conditions.enter();
        }
        let returned = call();
        if let Some(conditions) = self.conditions {
            conditions.leave();
        }
        self.errno = errno::get();
        self.status_page.in_call.store(false, Relaxed);
        returned
    }

    #[cold]
    fn refused(&mut self, size: usize, align: Align) -> Checked {
        let terms = self.rules.terms;
        // C lets a library turn down an alignment, or a size that is no multiple of it.
        let is_unsupported = self.errno == libc::EINVAL && align != Align::NATURAL;
        let is_ordinary = size <= terms.must_serve && align.bytes() <= ORDINARY_ALIGN && !is_unsupported;
        if is_ordinary && !self.conditions.is_some_and(Conditions::is_short_of_memory) {
            let message = || format!("a request for {size} bytes returns null, though the heap has no bound");
            self.rules.broken(Rule::Service, FaultKind::RefusedRequest, message)?;
        }
        let is_right = self.errno == libc::ENOMEM || is_unsupported;
        if is_right || !terms.contract.is_c() {
            return Ok(());
        }
        self.rules.broken(Rule::ErrnoOfFailure, FaultKind::ErrorCode, || match self.errno {
            UNTOUCHED => "it returns null and leaves errno alone; POSIX asks for ENOMEM".to_owned(),
            code => format!("it returns null and sets errno to {code}; POSIX asks for ENOMEM"),
        })
    }

    #[inline]
    fn freed(&mut self) -> Checked {
        if self.errno == UNTOUCHED || !self.rules.terms.contract.is_c() {
            return Ok(());
        }
        let message = || format!("it changes errno to {}; POSIX asks that free keeps it", self.errno);
        self.rules.broken(Rule::ErrnoOfFree, FaultKind::ErrorCode, message)
    }

    unsafe fn allocated(&mut self, block: &mut Held<Filling>, size: usize, zeroed: bool) -> Checked {
        self.rules.check_place(block, size, false)?;
        self.note_returned(block, size);
        self.live.add(size);
        self.served += 1;
        // SAFETY: the caller's promise.
        unsafe {
            if zeroed {
                self.rules.check_zeroed(block.start, size)?;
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
        self.note_returned(new, size);
        self.live.add(size);
        // SAFETY: the caller's promise.
        unsafe {
            self.rules.check_kept(old, new.start, size.min(old.size()), "lost its contents")?;
            if let Some(conditions) = self.conditions {
                conditions.check_tail(old, new)?;
            }
            self.fill(new, size);
        }
        Ok(())
    }

    unsafe fn kept(&mut self, block: &Held<Filling>) -> Checked {
        self.live.add(block.size());
        // SAFETY: the caller's promise.
        unsafe { self.rules.check_kept(block, block.start, block.size(), "changed in a failed realloc") }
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

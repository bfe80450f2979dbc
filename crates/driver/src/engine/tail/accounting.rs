//! The pass that accounts for each slow call: its system calls, its page faults, and its time off the core.
//!
//! Reading the kernel's counters costs as much as fifty fast calls, so they are read only after something slow. A fast
//! call can hold no fault and no switch, so what they have gained since the last reading belongs to the slow one.

use std::cell::Cell;

use super::ledger::{Accounts, Ledger};
use super::split::SlowCall;
use crate::call::Function;
use crate::code::dispatch::{self, Dispatch};
use crate::engine::observer::{Checked, Held, Observer};
use crate::engine::passes::Pass;
use crate::engine::signals::Signals;
use crate::engine::thread_pool::{assemble, play_only};
use crate::engine::time::CallKind;
use crate::engine::worker::Worker;
use crate::plan::Touch;
use crate::system::clock::Clock;
use crate::system::link::Failure;
use crate::system::scheduling::Counters;

/// Just after a reading the caches are cold, which can slow a call by this many nanoseconds.
const COLD_START: u64 = 2000;

struct Accountant {
    clock: Clock,
    touch: Touch,
    threshold: u64,
    page_fault_nanos: u64,
    /// What dispatching adds to each system call.
    dispatch_nanos: u64,
    ledger: Ledger,
    /// The thread's processor time, in calls and between them.
    thread_nanos: u64,
    /// The latest reading, and the clock just after it.
    counters: Counters,
    read_at: u64,
    /// The clock when the last call or reading ended.
    idle_from: u64,
    /// The time of the calls since that reading which were long enough to hold a page fault.
    unread_nanos: u64,
    /// While calls have page faults, each one that is long enough for a fault gets a reading of its own.
    calls_have_faults: bool,
}

impl Accountant {
    fn read(&mut self) -> Counters {
        let earlier = std::mem::replace(&mut self.counters, Counters::read());
        self.unread_nanos = 0;
        self.read_at = self.clock.read();
        self.idle_from = self.read_at;
        let gained = self.counters.since(earlier);
        self.thread_nanos += gained.running_nanos;
        gained
    }

    fn may_hold_a_fault(&self, nanos: u64) -> bool {
        nanos > self.page_fault_nanos / 2
    }

    #[inline(never)]
    fn account_for(&mut self, kind: CallKind, start: u64, end: u64, is_cold: bool) {
        let system_calls = dispatch::observed();
        let mut dispatched = 0;
        for call in system_calls.clone() {
            self.ledger.add_system_calls(call.number, call.count);
            dispatched += call.count;
        }
        let in_system_calls: u64 = system_calls.clone().map(|call| call.nanos).sum();
        let nanos = self.clock.nanos(start, end).saturating_sub(dispatched * self.dispatch_nanos).max(in_system_calls);
        let is_slow = nanos > self.threshold;
        let (mut counted, mut off_core) = (Counters::default(), 0);
        if dispatched > 0 || (self.may_hold_a_fault(nanos) && (is_slow || self.calls_have_faults)) {
            let (elapsed, unread_nanos) = (self.clock.nanos(self.read_at, end), self.unread_nanos);
            counted = self.read();
            off_core = elapsed.saturating_sub(counted.running_nanos).min(nanos);
            self.calls_have_faults = counted.page_faults > 0;
            // The faults that cannot be placed are shared out by time.
            counted.page_faults = (counted.page_faults * nanos + unread_nanos / 2) / (nanos + unread_nanos).max(1);
        } else if self.may_hold_a_fault(nanos) {
            self.unread_nanos += nanos;
        }
        self.ledger.add_call(nanos - off_core);
        let is_our_doing = is_cold && nanos < COLD_START && dispatched + counted.page_faults == 0;
        if is_slow && !is_our_doing {
            let call = SlowCall { nanos, off_core, counted, system_calls };
            call.split(self.threshold, self.page_fault_nanos, self.ledger.add_slow_call(kind, nanos));
        }
        self.idle_from = self.idle_from.max(end);
    }
}

impl Observer for Accountant {
    type Note = ();

    #[inline]
    fn call<R>(&mut self, function: Function, call: impl FnOnce() -> R) -> R {
        let mut start = self.clock.read();
        // Touching a block, or waiting for one, must not be charged to the next call.
        let is_cold = self.idle_from == self.read_at;
        let is_after_a_pause = self.may_hold_a_fault(self.clock.nanos(self.idle_from, start));
        if is_after_a_pause {
            self.read();
            start = self.read_at;
        }
        let returned = dispatch::observe(call);
        let end = self.clock.read();
        self.account_for(CallKind::of(function), start, end, is_cold || is_after_a_pause);
        returned
    }

    unsafe fn allocated(&mut self, block: &mut Held<()>, size: usize, _: bool) -> Checked {
        // SAFETY: the caller's promise.
        unsafe { self.touch.apply(block.start, size) };
        Ok(())
    }
}

/// What dispatching adds to a system call, or `None` if there is no dispatching.
fn dispatch_nanos(clock: &Clock) -> Option<u64> {
    let _dispatch = Dispatch::start()?;
    let mut costs = [(); 31].map(|()| {
        let start = clock.read();
        dispatch::observe(rustix::process::getppid);
        clock.nanos(start, clock.read()).saturating_sub(dispatch::observed().map(|call| call.nanos).sum())
    });
    Some(*costs.select_nth_unstable(15).1)
}

fn has_huge_pages() -> bool {
    let totals = std::fs::read_to_string("/proc/self/smaps_rollup").unwrap_or_default();
    totals.lines().filter_map(|line| line.strip_prefix("AnonHugePages:")).any(|size| size.trim() != "0 kB")
}

impl Pass<'_> {
    /// Accounts for the calls that take more than `threshold` nanoseconds.
    pub(crate) fn accounts(&self, threshold: u64, page_fault_nanos: u64) -> Result<Accounts, Failure> {
        let (subject, _) = self.subject()?;
        let (signals, clock) = (Signals::new(self.plan), Clock::get());
        let dispatch_nanos = dispatch_nanos(clock);
        let workers = Worker::for_plan(self.plan, &signals, self.link.status_page, |thread| Accountant {
            clock: clock.clone(),
            touch: self.plan.touch_of(thread),
            threshold,
            page_fault_nanos,
            dispatch_nanos: dispatch_nanos.unwrap_or(0),
            ledger: Ledger::new(),
            thread_nanos: 0,
            counters: Counters::default(),
            read_at: 0,
            idle_from: 0,
            unread_nanos: 0,
            calls_have_faults: false,
        });
        let play = |worker: &mut Worker<Accountant>, order| {
            let _dispatch = Dispatch::start();
            // This may be a new thread, whose counters start again.
            worker.observer().counters = Counters::read();
            worker.observer().read();
            let halt = play_only(order, |limit| worker.play(&*subject, limit));
            worker.observer().read();
            halt
        };
        assemble(self.plan, self.link, &signals, workers, &play, |pool| {
            let overseer = Cell::new(Counters::default());
            let lap = self.measured_lap(pool, |accountant| {
                (accountant.ledger, accountant.thread_nanos) = (Ledger::new(), 0);
                overseer.set(Counters::read());
            })?;
            let (mut all, mut our_nanos) = (Ledger::new(), Counters::read().since(overseer.get()).running_nanos);
            pool.each_worker(|worker| {
                all.add(&worker.observer().ledger);
                // A plan without threads is played by the overseer itself.
                our_nanos += if self.plan.has_threads() { worker.observer().thread_nanos } else { 0 };
            });
            let rival_nanos = ((1e9 * lap.usage.unwrap_or_default().cpu_seconds) as u64).saturating_sub(our_nanos);
            // Starting and ending threads takes time that no worker counts.
            let rival_nanos = if self.plan.respawns { 0 } else { rival_nanos };
            Ok(Accounts {
                rival_nanos,
                names_system_calls: dispatch_nanos.is_some(),
                has_huge_pages: has_huge_pages(),
                ..all.close()
            })
        })
    }
}

//! Issuing calls on a fixed schedule.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::signals::Signals;
use super::timetable::Timetable;
use super::wait::take_time_waited;
use crate::plan::{ENDLESS, Plan, ThreadProgram};
use crate::system::clock::Clock;
use crate::system::watch::StatusPage;

/// A sleep may overrun by about this much, so the end of a wait is spent spinning.
const SLEEP_SLACK: Duration = Duration::from_millis(2);
const LONGEST_SLEEP: Duration = Duration::from_millis(20);

/// What the threads' schedules have in common.
pub(super) struct Schedule {
    /// The calls a second of each thread.
    rates: Vec<f64>,
    /// For each thread whose rate changes with the phase, what takes the place of that rate.
    timetables: Vec<Option<Timetable>>,
    /// The number of the replay's call at which the schedule starts.
    first_call: u64,
    /// The clock's reading at the first call of any thread. One that must first wait for a block then catches up.
    /// It is zero until then, and again after a pause.
    origin: AtomicU64,
    /// How far the schedule had come before the pause.
    earlier_nanos: AtomicU64,
}

/// One thread's schedule. A late call does not move the later ones, so a stall is charged to every
/// call that it delayed.
pub(super) struct Pace<'a> {
    nanos_apart: f64,
    /// The same for the calls of all threads together.
    overall_nanos_apart: f64,
    /// When the calls that are now being issued start to be due, counted from the origin.
    start_nanos: f64,
    timetable: Option<Timetable>,
    /// Spreads the threads' calls over the gap, as a share of it.
    stagger: f64,
    shares_a_core: bool,
    schedule: &'a Schedule,
    issued: u64,
    /// The part of this thread's lateness that the allocator did not cause: the thread was waiting for a block
    /// from another, or woke late for its turn. It shrinks as the thread catches up.
    excused_nanos: u64,
    signals: &'a Signals,
    status_page: &'a StatusPage,
}

impl Schedule {
    /// Each thread's part of `rate` follows its share of the calls, so that all threads end together.
    pub(super) fn new(plan: &Plan, rate: u64) -> Self {
        let calls = |program: &ThreadProgram| {
            let ops = if program.end == ENDLESS { program.round_len() } else { program.end - program.warm };
            (ops as f64 * program.round_calls() as f64 / program.round_len() as f64).max(1.0)
        };
        let calls: Vec<f64> = plan.programs.iter().map(calls).collect();
        let total: f64 = calls.iter().sum();
        Self {
            rates: calls.iter().map(|calls| rate as f64 * calls / total).collect(),
            timetables: (0..calls.len()).map(|thread| Timetable::new(&plan.phases, thread, rate)).collect(),
            first_call: first_timed_call(plan),
            origin: AtomicU64::new(0),
            earlier_nanos: AtomicU64::new(0),
        }
    }

    /// The calls a second of this thread, on average.
    pub(super) fn rate_of(&self, thread_slot: usize) -> f64 {
        self.rates[thread_slot]
    }

    /// Goes on from `elapsed` at the next call. No thread may be playing.
    pub(super) fn resume_at(&self, elapsed: Duration) {
        self.origin.store(0, Relaxed);
        self.earlier_nanos.store(elapsed.as_nanos() as u64, Relaxed);
    }

    fn origin(&self, clock: &Clock) -> u64 {
        if self.origin.load(Relaxed) == 0 {
            _ = self.origin.compare_exchange(0, clock.read(), Relaxed, Relaxed);
        }
        self.origin.load(Relaxed)
    }
}

/// The calls in the warm-up of a plan with epochs, which is whole rounds.
fn first_timed_call(plan: &Plan) -> u64 {
    let program = &plan.programs[0];
    plan.epochs.as_ref().map_or(0, |epochs| program.warm / program.round_len() * epochs.calls())
}

impl<'a> Pace<'a> {
    pub(super) fn new(
        schedule: &'a Schedule,
        thread_slot: usize,
        signals: &'a Signals,
        status_page: &'a StatusPage,
    ) -> Self {
        let rates = &schedule.rates;
        Self {
            nanos_apart: 1e9 / rates[thread_slot],
            overall_nanos_apart: 1e9 / rates.iter().sum::<f64>(),
            start_nanos: 0.0,
            timetable: schedule.timetables[thread_slot].clone(),
            stagger: thread_slot as f64 / rates.len() as f64,
            shares_a_core: rates.len() > crate::system::cores(),
            schedule,
            issued: 0,
            excused_nanos: u64::MAX,
            signals,
            status_page,
        }
    }

    /// Spreads the thread's next `own_calls` over the time that the `calls` of an epoch take. A thread of a replay
    /// is thus busy when it was busy in the recording.
    pub(super) fn spread_over(&mut self, calls: Range<u64>, own_calls: u64) {
        self.start_nanos = calls.start.saturating_sub(self.schedule.first_call) as f64 * self.overall_nanos_apart;
        self.nanos_apart = (calls.end - calls.start) as f64 * self.overall_nanos_apart / own_calls.max(1) as f64;
        self.issued = 0;
    }

    /// Waits for the next call's turn. Returns the clock's reading then, and by how many nanoseconds
    /// earlier calls have made this one late; or `None` if the pass ends first.
    pub(super) fn wait(&mut self, clock: &Clock) -> Option<(u64, u64)> {
        let origin = self.schedule.origin(clock);
        let schedule = self.schedule;
        let elapsed_at = |now| schedule.earlier_nanos.load(Relaxed) + clock.nanos(origin, now);
        let due = match &mut self.timetable {
            Some(timetable) => timetable.next_due(self.stagger, || elapsed_at(clock.read())),
            None => Some((self.start_nanos + (self.issued as f64 + self.stagger) * self.nanos_apart) as u64),
        };
        self.issued += 1;
        self.excused_nanos = self.excused_nanos.saturating_add(take_time_waited().as_nanos() as u64);
        let Some(due) = due else { return Some((clock.read(), 0)) };
        loop {
            let now = clock.read();
            let elapsed = elapsed_at(now);
            if let Some(late) = elapsed.checked_sub(due) {
                self.excused_nanos = self.excused_nanos.min(late);
                return Some((now, late - self.excused_nanos));
            }
            // The thread is early, so whatever delays it from here on is not the allocator.
            self.excused_nanos = u64::MAX;
            if self.signals.is_paused() {
                return None;
            } else if let Some(spare) = Duration::from_nanos(due - elapsed).checked_sub(SLEEP_SLACK) {
                self.status_page.beat();
                std::thread::sleep(spare.min(LONGEST_SLEEP));
            } else if self.shares_a_core {
                std::thread::yield_now();
            }
        }
    }
}

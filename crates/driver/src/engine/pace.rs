//! Issuing calls on a fixed schedule.

use std::sync::OnceLock;
use std::time::Duration;

use super::channel::take_time_waited;
use super::signals::Signals;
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
    /// The clock's reading at the first call of any thread. One that must first wait for a block then catches up.
    origin: OnceLock<u64>,
}

/// One thread's schedule. A late call does not move the later ones, so a stall is charged to every
/// call that it delayed.
pub(super) struct Pace<'a> {
    nanos_apart: f64,
    /// Spreads the threads' calls over the gap, as a share of it.
    stagger: f64,
    shares_a_core: bool,
    origin: &'a OnceLock<u64>,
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
        Self { rates: calls.iter().map(|calls| rate as f64 * calls / total).collect(), origin: OnceLock::new() }
    }
}

impl<'a> Pace<'a> {
    pub(super) fn new(
        schedule: &'a Schedule,
        thread_slot: usize,
        signals: &'a Signals,
        status_page: &'a StatusPage,
    ) -> Self {
        let Schedule { rates, origin } = schedule;
        Self {
            nanos_apart: 1e9 / rates[thread_slot],
            stagger: thread_slot as f64 / rates.len() as f64,
            shares_a_core: rates.len() > crate::system::cores(),
            origin,
            issued: 0,
            excused_nanos: u64::MAX,
            signals,
            status_page,
        }
    }

    /// Waits for the next call's turn. Returns the clock's reading then, and by how many nanoseconds
    /// earlier calls have made this one late; or `None` if the pass ends first.
    pub(super) fn wait(&mut self, clock: &Clock) -> Option<(u64, u64)> {
        let origin = *self.origin.get_or_init(|| clock.read());
        let due = ((self.issued as f64 + self.stagger) * self.nanos_apart) as u64;
        self.issued += 1;
        self.excused_nanos = self.excused_nanos.saturating_add(take_time_waited().as_nanos() as u64);
        loop {
            let now = clock.read();
            let elapsed = clock.nanos(origin, now);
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

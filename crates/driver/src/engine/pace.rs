//! Issuing calls on a fixed schedule.

use std::time::Duration;

use super::signals::Signals;
use crate::system::clock::Clock;
use crate::system::watch::StatusPage;

/// A sleep may overrun by about this much, so the end of a wait is spent spinning.
const SLEEP_SLACK: Duration = Duration::from_millis(2);
const LONGEST_SLEEP: Duration = Duration::from_millis(20);

/// One thread's schedule. A late call does not move the later ones, so a stall is charged to every
/// call that it delayed.
pub(super) struct Pace<'a> {
    nanos_apart: f64,
    /// Spreads the threads' calls over the gap, as a share of it.
    stagger: f64,
    shares_a_core: bool,
    /// The clock's reading at the first call.
    origin: Option<u64>,
    issued: u64,
    signals: &'a Signals,
    status_page: &'a StatusPage,
}

impl<'a> Pace<'a> {
    pub(super) fn new(
        rate: u64,
        thread_slot: usize,
        thread_slots: usize,
        signals: &'a Signals,
        status_page: &'a StatusPage,
    ) -> Self {
        let (nanos_apart, stagger) =
            (1e9 * thread_slots as f64 / rate as f64, thread_slot as f64 / thread_slots as f64);
        Self {
            nanos_apart,
            stagger,
            shares_a_core: thread_slots > crate::system::cores(),
            origin: None,
            issued: 0,
            signals,
            status_page,
        }
    }

    /// Waits for the next call's turn. Returns the clock's reading then, and by how many nanoseconds
    /// the call is late; or `None` if the pass ends first.
    pub(super) fn wait(&mut self, clock: &Clock) -> Option<(u64, u64)> {
        let origin = *self.origin.get_or_insert_with(|| clock.read());
        let due = ((self.issued as f64 + self.stagger) * self.nanos_apart) as u64;
        self.issued += 1;
        loop {
            let now = clock.read();
            let elapsed = clock.nanos(origin, now);
            if elapsed >= due {
                return Some((now, elapsed - due));
            } else if self.signals.is_paused() {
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

//! Telling whether the running thread waits for one that is preempted.

use std::time::Duration;

use crate::code::Probe;

/// What the running thread is watched for.
pub(super) enum Concern {
    None,
    /// The thread may be waiting for a lock that a preempted thread has.
    Waiting,
    /// The thread is on its way out, and nothing of ours runs after its last destructor.
    Ending {
        may_wait: bool,
    },
}

/// What the probes of one turn have seen.
#[derive(Default)]
pub(super) struct Probes {
    /// The thread's own processor time at the first probe.
    first_time: Option<Duration>,
    latest: Option<Probe>,
    repeats: u32,
}

impl Probes {
    /// Whether the thread waits for another, by this probe at its own time `now`.
    pub(super) fn show_no_progress(&mut self, probe: Probe, now: Duration) -> bool {
        /// A thread that computes for this long in one turn is taken to be spinning, whatever its registers say.
        const LONGEST_COMPUTATION: Duration = Duration::from_micros(600);
        const TIGHT_LOOP: usize = 64;
        let is_alike = |latest: &Probe| {
            latest.registers == probe.registers && latest.instruction.abs_diff(probe.instruction) < TIGHT_LOOP
        };
        // Two probes at one instruction may have no more than a page fault between them.
        self.repeats = match self.latest.replace(probe).filter(is_alike) {
            Some(latest) if latest == probe => self.repeats + 1,
            Some(_) => 2,
            None => 0,
        };
        probe.is_waiting
            || self.repeats >= 2
            || now.saturating_sub(*self.first_time.get_or_insert(now)) > LONGEST_COMPUTATION
    }
}

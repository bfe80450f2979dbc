//! The thread that notices when the running one has ended, or waits for one that is held.

use std::time::Duration;

use super::player::Player;
use super::threads::{ThreadBody, is_alive};
use crate::code::Probe;
use crate::code::breakpoints::probe_the_holdable_thread;

/// A thread that has not given way after this many looks cannot be probed, as when it blocks every signal.
const MOST_PROBES: u32 = 192;

/// What the running thread is watched for.
pub(super) enum Concern {
    None,
    /// The thread may be waiting for a lock that a held thread has.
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

pub(super) struct Monitor<'m, 'p>(pub(super) &'m Player<'p>);

impl ThreadBody for Monitor<'_, '_> {
    fn run(&self) {
        crate::system::wake_promptly();
        self.0.note_start_of_monitor();
        let (mut last_turn, mut looks) = (0, 0u32);
        while let Some((turn, thread, concern)) = self.0.running() {
            looks = if turn == last_turn { looks + 1 } else { 0 };
            last_turn = turn;
            let microseconds = match concern {
                Concern::None => 120,
                Concern::Ending { .. } if !is_alive(thread) => {
                    self.0.note_end_of_thread(turn);
                    60
                }
                Concern::Ending { may_wait: false } => 25,
                Concern::Waiting | Concern::Ending { may_wait: true } => {
                    if looks == MOST_PROBES {
                        self.0.release_all();
                    } else if looks > 0 {
                        // SAFETY: only this thread finds that another has ended, so the holdable one is not joined.
                        unsafe { probe_the_holdable_thread() };
                    }
                    60
                }
            };
            // A process that hangs must be seen to sleep.
            std::thread::sleep(Duration::from_micros(microseconds << (looks / 32).min(9)));
        }
    }

    fn on_destructor(&self, _: u8) {}
}

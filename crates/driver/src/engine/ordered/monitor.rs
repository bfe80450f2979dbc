//! The thread that notices when the running one has ended, or waits for one that is preempted.

use std::time::Duration;

use super::player::Player;
use super::probes::Concern;
use super::threads::{ThreadBody, is_alive};
use crate::code::breakpoints::probe_the_preemptible_thread;

/// A thread that has not given way after this many looks cannot be probed, as when it blocks every signal.
const MOST_PROBES: u32 = 192;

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
                        // SAFETY: only this thread finds that another has ended, so the preemptible one is not joined.
                        unsafe { probe_the_preemptible_thread() };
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

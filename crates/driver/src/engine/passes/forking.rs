//! The pass that forks while other threads allocate.

use std::time::{Duration, Instant};

use super::pass::Pass;
use super::verifying::Verified;
use crate::engine::count::Count;
use crate::engine::factory::Subject;
use crate::engine::signals::Signals;
use crate::engine::thread_pool::{Overseer, assemble, play_only};
use crate::engine::worker::Worker;
use crate::fault::{Fault, FaultKind};
use crate::plan::Touch;
use crate::system::child::{Child, MOMENT};
use crate::system::link::Failure;
use crate::system::watch::Watch;

impl Pass<'_> {
    /// The plan must be endless. A child asks for no more than `largest` bytes.
    pub(crate) fn forking(&self, largest: u64, timeout: Duration) -> Result<Verified, Failure> {
        let (subject, _) = self.subject()?;
        let signals = Signals::new(self.plan);
        let workers = Worker::for_plan(self.plan, &signals, self.link.status_page, |_| Count(Touch::FIRST_BYTE));
        let play = |worker: &mut _, order| play_only(order, |limit| subject.play_counted(worker, limit));
        assemble(self.plan, self.link, &signals, workers, &play, |pool| {
            let mut outcome = Ok(());
            let go_on = &mut || {
                outcome = self.fork_and_allocate(&*subject, largest, timeout);
                outcome.is_ok()
            };
            pool.play_to(
                |program| program.end,
                Overseer { budget: Some(self.budget), every: Duration::from_micros(200), go_on },
            )?;
            outcome.map(|()| pool.tally().into())
        })
    }

    fn fork_and_allocate(&self, subject: &dyn Subject, largest: u64, timeout: Duration) -> Result<(), Failure> {
        // Enough sizes to reach the lock of every size class, and those behind them.
        let sizes = || {
            std::iter::successors(Some(8), |size| Some(size + size / 4))
                .take_while(|&size| size <= largest.min(8 << 20))
        };
        let child = Child::start(&*Watch::new()?, || sizes().for_each(|size| _ = subject.serves(size)))?;
        self.await_child(child, timeout)
    }

    /// The child was forked while other threads allocated, and allocates itself.
    pub(super) fn await_child(&self, mut child: Child, timeout: Duration) -> Result<(), Failure> {
        let started = Instant::now();
        while started.elapsed() < timeout {
            self.link.status_page.beat();
            match child.poll(MOMENT)? {
                Some(status) if status.exit_status() == Some(0) => return Ok(()),
                Some(status) if status.terminating_signal() == Some(libc::SIGKILL) => {
                    return Err(Failure::Unable("the system killed a forked child, as for want of memory".to_owned()));
                }
                Some(_) => {
                    return Err(
                        Fault::new(FaultKind::Crash, "a child, forked while other threads allocated, crashed").into()
                    );
                }
                None => {}
            }
        }
        let message =
            format!("a child, forked while other threads allocated, was still in the allocator after {timeout:?}");
        Err(Fault::new(FaultKind::ForkDeadlock, message).into())
    }
}

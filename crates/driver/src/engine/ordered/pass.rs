//! The pass that runs a script or an exploration, once or while memory is watched.

use std::time::{Duration, Instant};

use super::calls::Context;
use super::explore::Explorer;
use super::monitor::Monitor;
use super::player::Player;
use super::policy::Policy;
use super::replay::Replay;
use super::source::{Loader, Ordered, Source};
use super::steps::Steps;
use crate::engine::growth::{Load, Watcher};
use crate::engine::passes::{Pass, Verified};
use crate::engine::rules::Rules;
use crate::system::link::Failure;

impl Load for &Player<'_> {
    fn play(&mut self, time: Duration) -> Result<u64, Failure> {
        let deadline = Instant::now() + time;
        loop {
            let calls = self.play_round()?;
            if Instant::now() >= deadline {
                return Ok(calls);
            }
        }
    }

    /// A round cannot be cut short, so the plain calls stand in for it.
    fn play_lightly(&mut self, _: u64) -> Result<(), Failure> {
        self.use_control(true);
        self.play_round().map(drop)
    }

    fn use_control(&mut self, yes: bool) -> bool {
        Player::use_control(self, yes)
    }
}

impl Pass<'_> {
    /// Without a `loader`, the subject is there from the start.
    pub(crate) fn ordered(&self, ordered: &Ordered, loader: Option<Loader>) -> Result<Verified, Failure> {
        let Ordered { source, checks, growth } = ordered;
        let built = if loader.is_some() { None } else { Some(self.subject()?.0) };
        let subject = built.as_deref();
        let capacity = subject.zip(checks.capacity).and_then(|(subject, capacity)| capacity.of(subject, self.link));
        let (policy, thread_slots, slots, live_bytes): (Box<dyn Policy + '_>, _, _, _) = match source {
            Source::Script(events) => {
                let script = Steps::of(events);
                // The control run has a thread slot of its own.
                let (thread_slots, slots, live_bytes) = (script.thread_slots + 1, script.slots, script.peak_bytes);
                (Box::new(Replay::new(script)), thread_slots, slots, live_bytes)
            }
            Source::Drawn(drawn) => (
                Box::new(Explorer::new(drawn, self.link.status_page)),
                drawn.threads,
                drawn.slots,
                drawn.most_live_bytes(),
            ),
        };
        let threads: Vec<u32> = source.events().iter().map(|event| event.thread).collect();
        // A script numbers its operations in one sequence, so all its threads share one entry of the status page.
        let status_slots = if threads.is_empty() { thread_slots } else { 1 };
        let rules = &Rules {
            threads: &threads,
            ..Rules::new(&checks.terms, subject.map(|subject| subject as _), status_slots, self.link.status_page)
        };

        let context = Context { link: self.link, rules, source, subject, loader };
        let player = Player::new(context, policy, thread_slots, slots);
        let verified = player.run(&Monitor(&player), |mut player| {
            let Some(growth_limits) = *growth else {
                player.play_round()?;
                return Ok(player.tally());
            };
            self.link.status_page.schedule.make_resident();
            let growth = Watcher { growth_limits, live_bytes, memory_limit: self.memory_limit }.watch(&mut player)?;
            Ok(Verified { slope: growth.slope, warning: growth.warning, ..player.tally() })
        })?;
        if let Some((subject, capacity)) = subject.zip(capacity) {
            capacity.check(subject, self.link).map_err(|fault| self.link.give_up(fault))?;
        }
        Ok(verified)
    }
}

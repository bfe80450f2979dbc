//! Playing one operation at a time, in an exact order, on real threads.
//!
//! This is how a check reaches what free-running threads cannot be made to do: calls from a thread's
//! destructors, a system that refuses memory, and a thread that is held inside the allocator.

mod blocks;
mod calls;
mod exploration;
mod explore;
mod log;
mod monitor;
mod player;
mod policy;
mod replay;
mod steps;
mod thread_table;
mod threads;

use std::time::{Duration, Instant};

pub(crate) use exploration::{Exploration, Ownership, StablePhase};
pub(crate) use log::script_of_log;
use player::{Context, Player};
use policy::Policy;
use serde::{Deserialize, Serialize};
pub(crate) use steps::{Step, Steps};

use super::growth::{GrowthLimits, Load, Watcher};
use super::passes::{Checks, Pass, Verified};
use super::rules::Rules;
use crate::event::{Action, Event, count_holds, has_threads};
use crate::system::link::Failure;

/// Where the operations come from.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Source {
    Script(Vec<Event>),
    /// The operations are drawn as the threads go, and so are the holds.
    Drawn(Exploration),
}

/// What an ordered pass is asked to do.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Ordered {
    pub(crate) source: Source,
    pub(crate) checks: Checks,
    /// With this, the source is played over and over while memory is watched.
    pub(crate) growth: Option<GrowthLimits>,
}

impl Source {
    /// The script's events. There are none if the operations are drawn.
    pub(crate) fn events(&self) -> &[Event] {
        match self {
            Self::Script(events) => events,
            Self::Drawn(_) => &[],
        }
    }

    pub(crate) fn has_threads(&self) -> bool {
        matches!(self, Self::Drawn(_)) || has_threads(self.events()) || self.loads()
    }

    pub(crate) fn holds(&self) -> bool {
        matches!(self, Self::Drawn(_)) || count_holds(self.events()) > 0
    }

    /// Whether a thread of its own opens the library.
    pub(crate) fn loads(&self) -> bool {
        match self {
            Self::Script(events) => events.iter().any(|event| event.action == Action::Load),
            Self::Drawn(exploration) => exploration.loads,
        }
    }

    pub(crate) fn refuses(&self) -> bool {
        self.events().iter().any(|event| matches!(event.action, Action::Refuse(_)))
    }
}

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

/// Opens the subject on the thread that a script names.
pub(crate) type Loader<'l> = &'l (dyn Fn() -> Result<Box<dyn super::Subject + Send>, String> + Sync);

impl Pass<'_> {
    /// Without a `loader`, the subject is there from the start.
    pub(crate) fn ordered(&self, ordered: &Ordered, loader: Option<Loader>) -> Result<Verified, Failure> {
        let Ordered { source, checks, growth } = ordered;
        let built = if loader.is_some() { None } else { Some(self.subject()?.0) };
        let subject = built.as_deref();
        let capacity = subject.zip(checks.capacity).and_then(|(subject, capacity)| capacity.of(subject, self.link));
        let policy: Box<dyn Policy + '_> = match source {
            Source::Script(events) => Box::new(replay::Replay::new(events)),
            Source::Drawn(exploration) => Box::new(explore::Explorer::new(exploration, self.link.board)),
        };
        let threads: Vec<u32> = source.events().iter().map(|event| event.thread).collect();
        let lanes = if threads.is_empty() { policy.seats() } else { 1 };
        let rules = &Rules { threads: &threads, ..Rules::new(&checks.terms, subject, lanes, self.link.board) };
        let live_bytes = policy.live_bytes();

        let context = Context { link: self.link, rules, source, subject, loader };
        let verified = player::with_player(context, policy, |mut player| {
            let Some(growth_limits) = *growth else {
                player.play_round()?;
                return Ok(player.tally());
            };
            self.link.board.schedule.make_resident();
            let growth = Watcher { growth_limits, live_bytes, memory_limit: self.memory_limit }.watch(&mut player)?;
            Ok(Verified { slope: growth.slope, warning: growth.warning, ..player.tally() })
        })?;
        if let Some((subject, capacity)) = subject.zip(capacity) {
            capacity.check(subject, self.link).map_err(|fault| self.link.give_up(fault))?;
        }
        Ok(verified)
    }
}

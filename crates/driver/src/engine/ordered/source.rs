//! What the ordered player is asked to run.

use serde::{Deserialize, Serialize};

use super::exploration::Exploration;
use crate::code::exchange::Exchange;
use crate::engine::factory::Subject;
use crate::engine::growth::GrowthLimits;
use crate::engine::passes::Checks;
use crate::event::{Action, Event, count_preemptions, has_threads};

/// Where the operations come from.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Source {
    Script(Vec<Event>),
    /// The operations are drawn as the threads go, and so are the preemptions.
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

    /// The compare-and-swaps whose words are watched, sorted by site.
    pub(super) fn exchanges(&self) -> &[Exchange] {
        if let Self::Drawn(exploration) = self { &exploration.exchanges } else { &[] }
    }

    pub(crate) fn has_threads(&self) -> bool {
        matches!(self, Self::Drawn(_)) || has_threads(self.events()) || self.loads()
    }

    pub(crate) fn preempts(&self) -> bool {
        matches!(self, Self::Drawn(_)) || count_preemptions(self.events()) > 0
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

/// Opens the subject on the thread that a script names.
pub(crate) type Loader<'l> = &'l (dyn Fn() -> Result<Box<dyn Subject + Send>, String> + Sync);

//! Playing a plan on a subject: one worker loop, and an observer for each kind of pass.

mod audit;
mod caller;
mod channel;
mod compiled;
mod count;
mod crew;
mod growth;
mod handoff;
mod live;
mod observer;
pub(crate) mod ordered;
#[cfg(feature = "full")]
mod pace;
pub(crate) mod passes;
mod pattern;
mod rules;
mod sample;
#[cfg(feature = "full")]
mod shared_time;
mod signals;
#[cfg(feature = "full")]
mod time;
mod verify;
mod worker;

pub(crate) use compiled::Compiled;
pub(crate) use count::Count;
pub(crate) use growth::GrowthLimits;
pub(crate) use rules::Terms;
pub(crate) use sample::HUGE;
#[cfg(feature = "full")]
pub(crate) use time::{CallKind, Time};
use worker::{Halt, Worker};

use crate::subject::Calls;

/// An allocator with the timed loops compiled for it, so that they hold no dynamic call.
pub(crate) trait Subject: Calls {
    fn play_counted(&self, worker: &mut Worker<'_, Count>, limit: u64) -> Halt;
    #[cfg(feature = "full")]
    fn play_timed<'a>(&self, worker: &mut Worker<'a, Time<'a>>, limit: u64) -> Halt;
}

/// Makes a new subject for each pass.
pub(crate) trait Factory {
    fn build(&self, heap_size: u64) -> Result<Box<dyn Subject + '_>, String>;

    /// If the subject is this process's own malloc, the resident bytes that it took before the pass began.
    fn start_up_bytes(&self) -> Option<u64> {
        None
    }
}

/// A factory from a function.
pub(crate) struct Maker<'a, S>(pub(crate) Box<dyn Fn(u64) -> Result<S, String> + 'a>);

impl<S: Calls> Factory for Maker<'_, S> {
    fn build(&self, heap_size: u64) -> Result<Box<dyn Subject + '_>, String> {
        Ok(Box::new(Compiled(self.0(heap_size)?)))
    }
}

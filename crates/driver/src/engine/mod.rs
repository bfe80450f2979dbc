//! Playing a plan on a subject: one worker loop, and an observer for each kind of pass.

mod audit;
mod channel;
mod count;
mod crew;
mod live;
mod pace;
pub(crate) mod passes;
mod pattern;
mod shared_time;
mod signals;
mod time;
mod verify;
mod worker;

pub(crate) use count::Count;
pub(crate) use time::{CallKind, Time};
use worker::{Halt, Worker};

use crate::subject::Calls;

/// An allocator with the timed loops compiled for it, so that they hold no dynamic call.
pub(crate) trait Subject: Calls {
    fn play_counted(&self, worker: &mut Worker<'_, Count<false>>, limit: u64) -> Halt;
    fn play_timed<'a>(&self, worker: &mut Worker<'a, Time<'a>>, limit: u64) -> Halt;
}

impl<C: Calls> Subject for C {
    fn play_counted(&self, worker: &mut Worker<'_, Count<false>>, limit: u64) -> Halt {
        worker.play(self, limit)
    }

    fn play_timed<'a>(&self, worker: &mut Worker<'a, Time<'a>>, limit: u64) -> Halt {
        worker.play(self, limit)
    }
}

/// Makes a new subject for each pass.
pub(crate) trait Factory {
    fn build(&self, heap_size: u64) -> Result<Box<dyn Subject + '_>, String>;
}

/// A factory from a function.
pub(crate) struct Maker<'a, S>(pub(crate) Box<dyn Fn(u64) -> Result<S, String> + 'a>);

impl<S: Subject> Factory for Maker<'_, S> {
    fn build(&self, heap_size: u64) -> Result<Box<dyn Subject + '_>, String> {
        Ok(Box::new(self.0(heap_size)?))
    }
}

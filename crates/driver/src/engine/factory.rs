//! Making a subject for a pass.

use super::channel::Halt;
use super::count::Count;
#[cfg(feature = "full")]
use super::time::Time;
use super::worker::Worker;
use crate::subject::Calls;

/// An allocator with the timed loops compiled for it, so that they hold no dynamic call.
pub(crate) trait Subject: Calls {
    fn play_counted(&self, worker: &mut Worker<'_, Count>, limit: u64) -> Halt;
    #[cfg(feature = "full")]
    fn play_timed<'a>(&self, worker: &mut Worker<'a, Time<'a>>, limit: u64) -> Halt;
}

impl<C: Calls> Subject for C {
    fn play_counted(&self, worker: &mut Worker<'_, Count>, limit: u64) -> Halt {
        worker.play_inlined(self, limit)
    }

    #[cfg(feature = "full")]
    fn play_timed<'a>(&self, worker: &mut Worker<'a, Time<'a>>, limit: u64) -> Halt {
        worker.play_inlined(self, limit)
    }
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
        Ok(Box::new(self.0(heap_size)?))
    }
}

//! What the reader of any format gives.

use std::time::Duration;

use crate::event::Event;

/// Takes a trace's operations in order. Its error ends the reading.
pub(crate) trait Sink: FnMut(Event) -> Result<(), String> {}
impl<F: FnMut(Event) -> Result<(), String>> Sink for F {}

/// What a trace says besides its operations.
#[derive(Clone, Default)]
pub(crate) struct Remarks {
    /// What had to be passed over.
    pub(crate) notes: Vec<String>,
    pub(crate) times: Option<Times>,
}

/// The processor time of a recorded program, without that of recording it.
#[derive(Clone, Copy, Debug)]
pub struct Times {
    /// Of all its threads.
    pub program: Duration,
    /// The part of it that was spent inside the allocator.
    pub allocator: Duration,
}

//! Making a sequence of a script or of a trace.

use std::io::BufRead;
use std::sync::mpsc;

use super::Sequence;
use super::builder::{NotLive, SequenceBuilder};
use crate::event::Event;
use crate::input::InputError;
use crate::workload::script::Script;
#[cfg(feature = "full")]
use crate::workload::trace::{Remarks, TraceFormat};

impl Sequence {
    pub(crate) fn of_script(script: &Script) -> Result<Self, InputError> {
        let mut builder = SequenceBuilder::default();
        for (index, &event) in script.events.iter().enumerate() {
            builder.push(event).map_err(|NotLive| script.not_live(index))?;
        }
        builder.finish()
    }

    #[cfg(feature = "full")]
    pub(crate) fn of_trace(format: TraceFormat, input: impl BufRead) -> Result<(Self, Remarks), InputError> {
        const BATCH: usize = 8192;
        // Reading and building take about as long as each other, so each has a thread.
        let (sender, batches) = mpsc::sync_channel::<Vec<Event>>(4);
        let build = move || {
            let mut builder = SequenceBuilder::for_a_trace();
            let pushed = batches.into_iter().try_for_each(|batch| builder.push_all(&batch));
            pushed.map(|()| builder).map_err(|NotLive| InputError::new("a block is not live"))
        };
        let building = std::thread::Builder::new().spawn(build).map_err(InputError::new)?;
        let mut batch = Vec::new();
        // If the builder has stopped, it has the error.
        let remarks = format.read(input, |event| {
            batch.push(event);
            if batch.len() == BATCH {
                _ = sender.send(std::mem::replace(&mut batch, Vec::with_capacity(BATCH)));
            }
            Ok(())
        });
        _ = sender.send(batch);
        drop(sender);
        let builder = building.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        let remarks = remarks?;
        Ok((builder?.finish()?, remarks))
    }
}

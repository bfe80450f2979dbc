//! A trace as a script, so that `step` can play it.

use std::collections::HashMap;
use std::io::BufRead;

use super::Script;
use crate::event::Event;
use crate::input::InputError;
use crate::workload::trace::{TraceFormat, malloc_lab};

impl Script {
    /// Reads the first `most` operations of a trace, and no further.
    pub(crate) fn of_trace(format: TraceFormat, input: impl BufRead, most: usize) -> Result<Self, InputError> {
        let mut script = Self { is_a_trace: true, ..Self::default() };
        let mut is_cut = false;
        // The reader uses a name again once it is freed, so a block with an id gets one of its own.
        let mut own_names = HashMap::new();
        let mut push = |mut event: Event, id: Option<u64>| {
            if script.events.len() == most {
                is_cut = true;
                return Err(String::new());
            }
            if let Some(id) = id {
                if event.action.allocates() {
                    own_names.insert(event.name, script.names.len() as u32);
                    script.names.push(format!("id{id}"));
                }
                event.name = own_names.get(&event.name).copied().unwrap_or_default();
            }
            script.shows_threads |= event.thread != 0;
            script.events.push(event);
            Ok(())
        };
        let notes = match format {
            TraceFormat::MallocLab => malloc_lab::read_with_ids(input, |event, id| push(event, Some(id))),
            _ => format.read(input, |event| push(event, None)).map(|remarks| remarks.notes),
        };
        if !is_cut {
            script.notes = notes?;
        }
        Ok(script)
    }
}

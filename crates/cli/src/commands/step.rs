//! `heapquake step`

use anyhow::Result;
use heapquake_driver::Workload;
use heapquake_driver::internal::stepper;

use super::Status;
use crate::arguments::StepArguments;
use crate::terminal::{note, print_data};

pub(super) fn step(arguments: &StepArguments) -> Result<Status> {
    let script = Workload::load(&arguments.script)?;
    let mut steps = stepper(&script, arguments.allocator.as_deref(), arguments.heap_size, !arguments.json)?;
    let opening = steps.opening();
    if !arguments.json {
        print_data(&opening)?;
    }
    for step in steps {
        let step = step?;
        print_data(&if arguments.json { step.json + "\n" } else { step.text })?;
        step.note.iter().for_each(|text| note(&format!("note: {text}")));
    }
    Ok(Status::Passed)
}

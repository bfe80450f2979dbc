//! `heapquake step`

use std::io::Write;
use std::path::Path;

use anyhow::Result;
use heapquake_driver::internal::{StepOptions, StepStyle};

use super::status::Status;
use crate::arguments::StepArguments;
use crate::terminal::{note, print_data, unless_closed};
use crate::{files, report};

pub(super) fn step(arguments: &StepArguments) -> Result<Status> {
    let options = StepOptions::new(&arguments.script)
        .allocator(arguments.allocator.as_deref())
        .heap_size(arguments.heap_size)
        .ops(arguments.ops);
    if arguments.html {
        write_page(&options, arguments.output.as_deref())?;
    } else if arguments.json {
        print_steps(&options, StepStyle::Json)?;
    } else {
        print_steps(&options, if arguments.explain { StepStyle::Explained } else { StepStyle::Usual })?;
    }
    Ok(Status::Passed)
}

fn print_steps(options: &StepOptions, style: StepStyle) -> Result<()> {
    let stepper = options.stepper()?;
    print_notes(stepper.notes());
    let mut written = Ok(());
    // Once the reader has gone, as `head` does, the rest of a long trace is not played.
    stepper.play(style, |step| {
        written = std::io::stdout().write_all(step.text.as_bytes());
        print_notes(step.note.as_slice());
        written.is_ok()
    })?;
    unless_closed(written)
}

fn write_page(options: &StepOptions, output: Option<&Path>) -> Result<()> {
    let page = options.page()?;
    print_notes(&page.notes);
    let html = report::step_page(&page);
    match output {
        Some(path) => files::write_atomically(path, html.as_bytes()),
        None => print_data(&html),
    }
}

fn print_notes(notes: &[String]) {
    for text in notes {
        note(&format!("note: {text}"));
    }
}

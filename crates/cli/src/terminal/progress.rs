//! A bar on a terminal, and a line for each fault in a pipe. Both go to standard error.

use heapquake_driver::internal::printable;
use heapquake_driver::{Progress, Run};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::{note, paragraph};
use crate::words;

const STEPS: u64 = 1000;

/// The bar has no thread of its own: it would take a core from the workers.
fn new_bar() -> ProgressBar {
    let style = ProgressStyle::with_template("{bar:30} {percent:>3}% {elapsed:>3}  {wide_msg}");
    let bar = ProgressBar::new(STEPS).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    bar.with_finish(ProgressFinish::AndClear)
}

fn advance(bar: &ProgressBar, done: f64, on: &str) {
    bar.set_position((done * STEPS as f64) as u64);
    bar.set_message(printable(on));
}

/// Returns a function that shows progress, given the share that is done, and what is being done now.
pub(crate) fn bar() -> impl FnMut(f64, &str) {
    let bar = new_bar();
    move |done, on| advance(&bar, done, on)
}

pub(crate) fn display() -> impl FnMut(Progress) {
    let bar = new_bar();
    move |progress| match progress {
        Progress::Working { done, on, .. } => advance(&bar, done, on),
        Progress::Found(run @ Run { fault: Some(fault), .. }) => {
            let text = format!("Found {} in {}: {}", fault.kind, words::cell_name(run), fault.message);
            bar.suspend(|| note(paragraph("", &text).trim_end()));
        }
        Progress::Finished(run) if bar.is_hidden() && run.fault.is_some() => {
            note(paragraph("", &format!("{}: {}", words::cell_name(run), words::in_a_few_words(run))).trim_end());
        }
        _ => {}
    }
}

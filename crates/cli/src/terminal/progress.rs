//! A bar on a terminal, and in a pipe a line for each fault and for each tenth of a soak. Both go to standard error.

use heapquake_driver::internal::{printable, show_size};
use heapquake_driver::{Interval, Progress, Run};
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

fn interval_figures(interval: &Interval) -> String {
    let rate = words::show_count(interval.ops as f64 / interval.seconds);
    let p99 = words::show_nanos(interval.all_calls_ns.p99 as f64);
    format!("{rate} ops/s, p99 {p99}, RSS {}", show_size(interval.rss_bytes))
}

pub(crate) fn display() -> impl FnMut(Progress) {
    let bar = new_bar();
    // The figures of the soak that is running, and how far it was when they were last put in a log.
    let (mut figures, mut logged_seconds) = (String::new(), 0.0);
    let mut cell = String::new();
    move |progress| match progress {
        Progress::Working { done, on, .. } => {
            if cell != on {
                (cell, figures) = (on.to_owned(), String::new());
            }
            advance(&bar, done, &format!("{on}{figures}"));
        }
        Progress::Soaking { run, interval, .. } => {
            figures = format!(": {}", interval_figures(interval));
            let (seconds, whole) = (interval.start_seconds + interval.seconds, run.soak_seconds.unwrap_or_default());
            if interval.start_seconds == 0.0 {
                logged_seconds = 0.0;
            }
            if bar.is_hidden() && seconds - logged_seconds >= (whole / 10.0).clamp(1.0, 60.0) {
                logged_seconds = seconds;
                note(&printable(&format!("{}, {seconds:.0}s of {whole:.0}s{figures}", words::cell_name(run))));
            }
        }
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

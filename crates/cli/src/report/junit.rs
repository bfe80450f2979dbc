//! JUnit XML: a suite for each allocator, and a case for each cell.

use heapquake_driver::internal::printable;
use heapquake_driver::{Results, Run, Verdict};
use maud::html;

use crate::ranking::grouped;
use crate::words::workload_name;

pub(super) fn document(results: &Results) -> String {
    let count = |runs: &[&Run], verdict| runs.iter().filter(|run| run.verdict == verdict).count();
    let all: Vec<&Run> = results.runs.iter().collect();
    // XML cannot hold most control characters, even escaped.
    let lines = |text: String| text.lines().map(printable).collect::<Vec<_>>().join("\n");
    let suites = html! {
        testsuites name="heapquake" tests=(all.len()) failures=(count(&all, Verdict::Fail)) errors="0" {
            @for runs in grouped(results, |run| &run.allocator) {
                @let allocator = printable(&runs[0].allocator);
                testsuite name=(allocator) tests=(runs.len()) failures=(count(&runs, Verdict::Fail)) errors="0"
                    skipped=(count(&runs, Verdict::Skipped)) {
                    @for run in &runs {
                        testcase classname=(allocator) name=(printable(&workload_name(run))) {
                            @match (run.verdict, &run.fault) {
                                (Verdict::Pass, _) => {}
                                (Verdict::Fail, Some(fault)) => {
                                    failure type=(fault.kind) message=(printable(&fault.message)) { (lines(fault.to_string())) }
                                }
                                (Verdict::Fail, None) => { failure {} }
                                _ => { skipped message=(printable(run.reason.as_deref().unwrap_or_default())) {} }
                            }
                        }
                    }
                }
            }
        }
    };
    format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{}\n", suites.into_string())
}

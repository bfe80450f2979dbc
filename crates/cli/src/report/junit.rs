//! JUnit XML: a suite for each allocator, and a case for each cell.

use heapquake_driver::internal::{printable, refusal, scenarios};
use heapquake_driver::{Results, Run, Verdict};
use maud::{Markup, html};

use crate::ranking::grouped;
use crate::words::workload_name;

/// A CI server follows a case by its name, so the name holds nothing which a verdict can change. A scenario's
/// thread count is that of its failing plan.
fn case_name(run: &Run) -> String {
    let is_a_scenario = run.definition.is_empty() && scenarios().any(|(name, _)| name == run.workload);
    printable(&if is_a_scenario { run.workload.clone() } else { workload_name(run) })
}

/// Jenkins takes all before the last dot for a package.
pub(super) fn class_name(allocator: &str) -> String {
    format!("heapquake.{}", printable(allocator).replace('.', "_"))
}

/// A cell with several faults has several runs, and is one case.
fn cases<'r>(runs: &[&'r Run]) -> Vec<Vec<&'r Run>> {
    let mut cases: Vec<Vec<&Run>> = Vec::new();
    for &run in runs {
        match cases.iter_mut().find(|case| case_name(case[0]) == case_name(run)) {
            Some(case) => case.push(run),
            None => cases.push(vec![run]),
        }
    }
    cases
}

fn verdict(case: &[&Run]) -> Verdict {
    let gravest_first = [Verdict::Fail, Verdict::Pass];
    gravest_first.into_iter().find(|&verdict| case.iter().any(|run| run.verdict == verdict)).unwrap_or(Verdict::Skipped)
}

fn test_case(case: &[&Run]) -> Markup {
    let faults: Vec<_> = case.iter().filter_map(|run| run.fault.as_ref()).collect();
    let text = faults.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n\n");
    // XML cannot hold most control characters, even escaped.
    let text = text.lines().map(printable).collect::<Vec<_>>().join("\n");
    html! {
        testcase classname=(class_name(&case[0].allocator)) name=(case_name(case[0])) {
            @match (verdict(case), faults.first()) {
                (Verdict::Pass, _) => {}
                (Verdict::Fail, Some(fault)) => { failure type=(fault.kind) message=(printable(&fault.message)) { (text) } }
                (Verdict::Fail, None) => { failure {} }
                _ => { skipped message=(printable(case[0].reason.as_deref().unwrap_or_default())) {} }
            }
        }
    }
}

/// `stopped` says why the cells are not all that there should be.
fn document_of(suites: &[Vec<Vec<&Run>>], stopped: Option<&str>) -> String {
    let count = |cases: &[Vec<&Run>], wanted| cases.iter().filter(|case| verdict(case) == wanted).count();
    let (all, errors) = (suites.concat(), usize::from(stopped.is_some()));
    let suites = html! {
        testsuites name="heapquake" tests=(all.len() + errors) failures=(count(&all, Verdict::Fail)) errors=(errors) {
            @for cases in suites {
                testsuite name=(printable(&cases[0][0].allocator)) tests=(cases.len()) failures=(count(cases, Verdict::Fail))
                    errors="0" skipped=(count(cases, Verdict::Skipped)) {
                    @for case in cases { (test_case(case)) }
                }
            }
            @if let Some(reason) = stopped {
                testsuite name="heapquake" tests="1" failures="0" errors="1" skipped="0" {
                    testcase classname="heapquake.check" name="finished" { error message=(printable(reason)) {} }
                }
            }
        }
    };
    xml(suites)
}

pub(super) fn xml(root: Markup) -> String {
    format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{}\n", root.into_string())
}

pub(super) fn document(results: &Results) -> String {
    let suites: Vec<_> = grouped(results, |run| &run.allocator).iter().map(|runs| cases(runs)).collect();
    let nothing_ran = results.runs.iter().all(|run| run.verdict == Verdict::Skipped).then_some("nothing could be run");
    document_of(&suites, results.interrupted.then_some("it was interrupted").or(refusal(results)).or(nothing_ran))
}

/// What stands in the file while a check runs.
pub(crate) fn unfinished() -> String {
    document_of(&[], Some("the check did not finish"))
}

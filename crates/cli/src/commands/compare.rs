//! `heapquake compare`

use std::io::Read;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use heapquake_driver::internal::{Pairs, measure_pairs, renamed};
use heapquake_driver::{Allocator, Comparison, Results, Verdict, Workload};

use super::selection::{catch_interrupt, named, set};
use super::status::Status;
use crate::arguments::CompareArguments;
use crate::regression::paired::Gate;
use crate::regression::{Changes, Outcome, schedule, stored};
use crate::terminal;

const ADVICE_FOR_RESULTS: &str = "To tell more, give the two allocators in place of their results, and they are measured in turns. Or raise \
    --repeat and --ops, and measure on an idle machine; or raise --threshold, if only a large change matters.";
const ADVICE_FOR_ALLOCATORS: &str = "To tell more, raise --duration, name fewer workloads, or use one thread. Or raise --threshold, if only a \
    large change matters.";
const USUAL_WORKLOADS: [&str; 2] = ["small-churn", "mixed-sizes"];
/// With this time, a whole comparison, with its verifying and its last pair, ends within half a minute.
const USUAL_DURATION: Duration = Duration::from_secs(27);
/// A longer time could overflow.
const LONGEST_DURATION: Duration = Duration::from_secs(1 << 30);
const USUAL_THREADS: [usize; 2] = [1, 2];
const THRESHOLD_FOR_RESULTS: f64 = 0.1;
const THRESHOLD_FOR_ALLOCATORS: f64 = 0.05;

/// Whether `argument` is to be read as a result, and not as an allocator.
fn is_a_result(argument: &Path, own: &[Allocator]) -> bool {
    let mut magic = [0; 4];
    // Reading from a pipe would use its start up.
    let is_a_library = argument.is_file()
        && std::fs::File::open(argument).and_then(|mut file| file.read_exact(&mut magic)).is_ok()
        && &magic == b"\x7fELF";
    let has_extension =
        |wanted: &str| argument.extension().is_some_and(|extension| extension.eq_ignore_ascii_case(wanted));
    if argument.exists() {
        return !is_a_library && !has_extension("c");
    }
    let is_a_spec = |spec: &str| named(spec, own).is_ok() || spec.contains('=');
    !has_extension("so") && !argument.to_str().is_some_and(is_a_spec)
}

fn compare_results(arguments: &CompareArguments) -> Result<Changes> {
    let (base, new) = (Results::load(&arguments.base)?, Results::load(&arguments.new)?);
    let measures = !arguments.workloads.is_empty()
        || !arguments.threads.is_empty()
        || arguments.duration.is_some()
        || arguments.ops.is_some();
    ensure!(
        !measures,
        "these are results, which are not measured again; workloads, -t, --ops and --duration go with two allocators"
    );
    ensure!(
        base.runs.iter().any(|run| run.verdict != Verdict::Skipped),
        "{} has no cell to compare with",
        arguments.base.display()
    );
    Ok(stored::compare(&base, &new, arguments.threshold.unwrap_or(THRESHOLD_FOR_RESULTS)))
}

/// Measures the two allocators in pairs. Returns `None` if the user interrupted that.
fn compare_allocators(arguments: &CompareArguments, own: &[Allocator]) -> Result<Option<Changes>> {
    let started = Instant::now();
    let duration = arguments.duration.unwrap_or(USUAL_DURATION).min(LONGEST_DURATION);
    let [old, new] = [&arguments.base, &arguments.new].map(|path| named(&path.to_string_lossy(), own));
    let (old, new) = (old?, new?);
    let new = if old.name() == new.name() { renamed(new, &format!("{} again", old.name())) } else { new };
    let mut comparison =
        Comparison::new().allocator(old).allocator(new).seed(arguments.seed).shrink_time(Duration::ZERO);
    let mut names: Vec<&str> = arguments.workloads.iter().map(String::as_str).collect();
    let mut threads = arguments.threads.clone();
    if names.is_empty() {
        names.extend(USUAL_WORKLOADS);
        if threads.is_empty() {
            threads.extend(USUAL_THREADS);
        }
    }
    for name in names {
        comparison = comparison.workload(Workload::load(name)?);
    }
    set!(comparison: ops = arguments.ops);
    let comparison = comparison.threads(threads).interrupt(catch_interrupt()?);

    let threshold = arguments.threshold.unwrap_or(THRESHOLD_FOR_ALLOCATORS);
    let mut choose = |results: &Results, all: &mut [Pairs]| {
        schedule::choose(Gate::new(results, all.len(), threshold), all, started.elapsed(), duration);
    };
    let (results, all) = measure_pairs(&comparison, &mut choose)?;
    let changes = Gate::new(&results, all.len(), threshold).compare(&all);
    if !results.interrupted && changes.verdict != Outcome::Regression && all.iter().all(|pairs| pairs.short.is_empty())
    {
        let mut runs = all.iter().flat_map(|pairs| &pairs.runs).filter(|run| run.verdict != Verdict::Pass);
        let why =
            runs.next().map(|run| format!("{}: {}", crate::words::cell_name(run), crate::words::in_a_few_words(run)));
        bail!("nothing could be measured: {}", why.unwrap_or_default());
    }
    Ok((!results.interrupted).then_some(changes))
}

pub(super) fn compare(arguments: &CompareArguments, own: &[Allocator]) -> Result<Status> {
    let (changes, advice) = if is_a_result(&arguments.base, own) {
        (compare_results(arguments)?, ADVICE_FOR_RESULTS)
    } else {
        let Some(changes) = compare_allocators(arguments, own)? else { return Ok(Status::Interrupted) };
        (changes, ADVICE_FOR_ALLOCATORS)
    };
    if arguments.json {
        terminal::print_data(&(serde_json::to_string(&changes)? + "\n"))?;
    } else {
        terminal::print(&terminal::changes::changes(&changes, advice))?;
    }
    Ok(match changes.verdict {
        Outcome::Regression => Status::Found,
        Outcome::CannotTell if arguments.strict => Status::CannotTell,
        _ => Status::Passed,
    })
}

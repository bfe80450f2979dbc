//! One allocator of the survey: how it is checked, and how its verdict is told.

use std::alloc::GlobalAlloc;
use std::fmt;
use std::time::{Duration, Instant};

use heapquake_driver::{Allocator, Check, Coverage, Fault, FaultKind, Verdict};

pub struct Entry {
    /// The crate, its version, and which of its allocators this is.
    name: &'static str,
    shape: &'static str,
    run: Box<dyn Fn(Check) -> Outcome>,
    /// The kinds that its faults can show as. With none it must pass.
    expected: &'static [FaultKind],
    /// The options under which it passes, so that the rest is checked for the whole time.
    past_its_faults: Option<fn(Check) -> Check>,
}

#[derive(Default)]
struct Outcome {
    faults: Vec<Fault>,
    coverage: Option<Coverage>,
    /// The warnings, and the scenarios that were not tried.
    notes: Vec<String>,
}

impl Outcome {
    fn of_verdict(verdict: Result<(), Fault>) -> Self {
        let Err(mut gravest) = verdict else { return Self::default() };
        let mut faults = std::mem::take(&mut gravest.others);
        faults.insert(0, gravest);
        Self { faults, ..Self::default() }
    }

    /// Only `run_all` gives coverage and notes, and it takes no region or adapter.
    fn of_allocator(check: &Check, allocator: Allocator) -> Self {
        let mut results = check.run_all(&[allocator], |_| ()).expect("the table's options are valid");
        let mut outcome = Self { coverage: results.coverage.pop(), ..Self::default() };
        assert!(results.runs.iter().any(|run| run.verdict != Verdict::Skipped), "nothing could be checked");
        for run in results.runs {
            let reason = run.reason.map(|reason| format!("skipped: {reason}"));
            outcome.notes.extend(run.warnings.iter().chain(&reason).map(|note| format!("{}: {note}", run.workload)));
            outcome.faults.extend(run.fault.map(|mut fault| {
                fault.message += &format!(" (workload {}, threads {}, seed {})", run.workload, run.threads, run.seed);
                // The command line does not know this allocator.
                fault.command = None;
                fault
            }));
        }
        outcome
    }
}

impl Entry {
    fn new(name: &'static str, shape: &'static str, run: impl Fn(Check) -> Outcome + 'static) -> Self {
        Self { name, shape, run: Box::new(run), expected: &[], past_its_faults: None }
    }

    /// A `GlobalAlloc` that is made once. Each plan works on a forked copy.
    pub fn global<A: GlobalAlloc + Sync + 'static>(name: &'static str, make: fn() -> &'static A) -> Self {
        Self::new(name, "global", move |check| Outcome::of_allocator(&check, Allocator::global(name, make())))
    }

    /// A `GlobalAlloc` on the check's own regions, or a heap behind an `Adapter`.
    pub fn shaped(name: &'static str, shape: &'static str, run: fn(Check) -> Result<(), Fault>) -> Self {
        Self::new(name, shape, move |check| Outcome::of_verdict(run(check)))
    }

    /// Holds it to no more than its documentation promises.
    pub fn promising(self, promise: fn(Check) -> Check) -> Self {
        Self { run: Box::new(move |check| (self.run)(promise(check))), ..self }
    }

    pub fn faulty(self, expected: &'static [FaultKind]) -> Self {
        Self { expected, ..self }
    }

    pub fn passing_with(self, options: fn(Check) -> Check) -> Self {
        Self { past_its_faults: Some(options), ..self }
    }

    pub fn matches(&self, word: &str) -> bool {
        self.name.contains(word) || self.shape == word
    }

    /// Checks it, prints what was found, and returns whether that was expected.
    pub fn survey(&self, duration: Option<Duration>) -> bool {
        let whole = duration.into_iter().fold(Check::new(), Check::duration);
        let Some(options) = self.past_its_faults else { return self.report("", whole, self.expected) };
        // A check ends soon after its last fault, so the time goes to the one that steps around them.
        let has_its_faults = self.report("", Check::new(), self.expected);
        let passes_otherwise = self.report(", past its faults", options(whole), &[]);
        has_its_faults && passes_otherwise
    }

    fn report(&self, stage: &str, check: Check, expected: &[FaultKind]) -> bool {
        let started = Instant::now();
        let Outcome { faults, coverage, notes } = (self.run)(check);
        let kinds: Vec<FaultKind> = faults.iter().map(|fault| fault.kind).collect();
        let coverage = coverage.map_or(String::new(), |Coverage { reached, reachable, .. }| {
            format!(", {}% of {reachable} basic blocks", 100 * reached / reachable)
        });
        let seconds = started.elapsed().as_secs_f64();
        println!("{} ({}){stage}: {} in {seconds:.0} s{coverage}", self.name, self.shape, verdict(&kinds));
        for text in faults.iter().map(Fault::to_string).chain(notes) {
            text.lines().for_each(|line| println!("    {line}"));
        }
        let is_expected = kinds.is_empty() == expected.is_empty() && kinds.iter().all(|kind| expected.contains(kind));
        if !is_expected {
            println!("    UNEXPECTED: the table says {}", verdict(expected));
        }
        is_expected
    }
}

fn verdict(kinds: &[FaultKind]) -> String {
    if kinds.is_empty() {
        "pass".to_owned()
    } else {
        kinds.iter().map(FaultKind::to_string).collect::<Vec<_>>().join(", ")
    }
}

impl fmt::Display for Entry {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:<48}{:<11}{}", self.name, self.shape, verdict(self.expected))
    }
}

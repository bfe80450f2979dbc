//! Correctness alone, over many seeds.

mod batch;
mod campaign;
mod findings;
mod leaks;
mod limits;
mod refusals;
mod scenario;
mod steering;
mod table;
mod trial;

use std::alloc::GlobalAlloc;
use std::ops::Range;
use std::sync::{PoisonError, RwLock};
use std::time::Duration;

use campaign::Campaign;
use findings::Allowance;

use crate::allocator::{Allocator, Extent};
use crate::fault::{Fault, FaultKind, Rule};
use crate::host::{Concessions, Known};
use crate::input::units::YEAR;
use crate::input::{InputError, names};
use crate::results::{Results, Run, Verdict};
use crate::settings::{Progress, Settings, setters};
use crate::subject::Contract;
use crate::subject::symbol::Symbol;
use crate::system::link::REFUSED;
use crate::workload::Workload;

/// Checks any Rust allocator for a few seconds. The error is its gravest fault, and prints them all.
///
/// It finds out by itself whether the heap is bounded. A bounded heap that is also the program's
/// global allocator is not filled, and its capacity is not judged. [`Check`] has the options.
///
/// ```
/// heapquake_driver::check(&std::alloc::System).unwrap();
/// ```
pub fn check<A: GlobalAlloc + Sync>(allocator: &A) -> Result<(), Fault> {
    Check::new().run(allocator)
}

/// Verifies an allocator on seed after seed, until the time is spent. It shrinks each distinct fault
/// to a short script, steps around it, and goes on looking.
///
/// Each plan runs in a forked process, on its own copy of the allocator. So a crash or a hang is a
/// fault like any other, and a damaged heap is not left behind for the next test.
///
/// ```
/// use heapquake_alloc::{Locked, Region, SpinLock, Tlsf};
/// use heapquake_driver::Check;
///
/// let new_heap = || Locked::<_, SpinLock>::new(Tlsf::new(Region::anonymous(1 << 20).unwrap()).unwrap());
/// Check::new().threads([1, 4]).seeds(1).run_fresh(new_heap).unwrap();
/// ```
#[derive(Clone, Debug)]
pub struct Check {
    settings: Settings,
    duration: Duration,
    seeds: Option<u64>,
    shrink_time: Duration,
    fork_safety: bool,
    region: Option<Range<usize>>,
    scenarios: Vec<&'static str>,
    concessions: Concessions,
    allowed: Vec<Allowance>,
    stops_at_a_fault: bool,
    steers: bool,
}

impl Default for Check {
    fn default() -> Self {
        Self::new()
    }
}

impl Check {
    /// A check that takes about three seconds, on the built-in workloads and on some of its own.
    pub fn new() -> Self {
        Self {
            settings: Settings::new(Duration::from_secs(10)),
            duration: Duration::from_secs(3),
            seeds: None,
            shrink_time: Duration::from_secs(15),
            fork_safety: false,
            region: None,
            scenarios: Vec::new(),
            concessions: Concessions::default(),
            allowed: Vec::new(),
            stops_at_a_fault: false,
            steers: true,
        }
    }

    setters!();

    /// Sets the time spent on each allocator. The first seed is always tried in full.
    #[must_use]
    pub fn duration(mut self, duration: Duration) -> Self {
        self.duration = duration.min(YEAR);
        self
    }

    /// Tries exactly this many seeds, however long they take.
    #[must_use]
    pub fn seeds(mut self, count: u64) -> Self {
        self.seeds = Some(count);
        self
    }

    /// Sets the time for shrinking each fault. The default is 15 s, and with zero a script stays as long as it was.
    #[must_use]
    pub fn shrink_time(mut self, limit: Duration) -> Self {
        self.shrink_time = limit.min(YEAR);
        self
    }

    /// Also checks that a child, forked while other threads allocate, can allocate.
    #[must_use]
    pub fn fork_safety(mut self, check: bool) -> Self {
        self.fork_safety = check;
        self
    }

    /// Adds one of the check's own scenarios, by its name in the table of verdicts. As with
    /// workloads, naming any leaves out those that are not named.
    pub fn scenario(mut self, name: &str) -> Result<Self, InputError> {
        let choices: Vec<_> = scenario::TABLE.iter().map(|scenario| (scenario.name, scenario.name)).collect();
        self.scenarios.push(names::choose("scenario", name, &choices).map_err(InputError::new)?);
        Ok(self)
    }

    /// Has faults of this kind noted as warnings. They do not fail the check.
    #[must_use]
    pub fn allow(mut self, kind: FaultKind) -> Self {
        self.allowed.push(Allowance { kind, operation: None });
        self
    }

    /// Like [`allow`](Self::allow), but only for faults whose shrunk script needs `operation`, such
    /// as `refuse` or `pvalloc`.
    pub fn allow_with(mut self, kind: FaultKind, operation: &str) -> Result<Self, InputError> {
        let choices: Vec<_> = crate::workload::script::operations().map(|word| (word, word)).collect();
        let operation = Some(names::choose("operation", operation, &choices).map_err(InputError::new)?);
        self.allowed.push(Allowance { kind, operation });
        Ok(self)
    }

    /// Holds a request that names no alignment to no more than this one, a power of two.
    #[must_use]
    pub fn min_align(mut self, bytes: usize) -> Self {
        self.concessions.min_align = Some(bytes);
        self
    }

    /// Asks for no larger alignment than this one, a power of two.
    #[must_use]
    pub fn max_align(mut self, bytes: usize) -> Self {
        self.concessions.max_align = Some(bytes);
        self
    }

    /// Asks for no larger block than this.
    #[must_use]
    pub fn max_size(mut self, bytes: u64) -> Self {
        self.concessions.max_size = Some(bytes);
        self
    }

    /// Stops at the first fault.
    #[must_use]
    pub fn fail_fast(mut self, yes: bool) -> Self {
        self.stops_at_a_fault = yes;
        self
    }

    /// Holds the allocator given to [`run`](Self::run) or [`run_fresh`](Self::run_fresh) to these addresses.
    #[must_use]
    pub fn region(mut self, addresses: Range<usize>) -> Self {
        self.region = Some(addresses);
        self
    }

    /// Forks nothing: for an allocator with threads or shared mappings of its own, or for a
    /// debugger. A crash or a hang then ends the program, growth is not checked, and only an
    /// allocator from [`run_fresh`](Self::run_fresh) can have its fault shrunk.
    #[must_use]
    pub fn in_process(mut self, yes: bool) -> Self {
        self.settings.fork = !yes;
        self
    }

    /// Checks `allocator`. The error is its gravest fault, and prints them all.
    pub fn run<A: GlobalAlloc + Sync>(&self, allocator: &A) -> Result<(), Fault> {
        /// Keeps one check from forking while another holds a lock of the allocator that they share.
        static ORIGINALS: RwLock<()> = RwLock::new(());
        let allocator = Allocator::global("allocator", allocator);
        let unshrunk = Self { shrink_time: Duration::ZERO, stops_at_a_fault: true, ..self.clone() };
        if self.settings.fork {
            let _forking = ORIGINALS.read().unwrap_or_else(PoisonError::into_inner);
            self.verdict(allocator.clone())?;
        }
        let _alone = ORIGINALS.write().unwrap_or_else(PoisonError::into_inner);
        if !self.settings.fork {
            return unshrunk.verdict(allocator);
        }
        // The copies have passed. The original gets a turn too, since a fork can change how an
        // allocator behaves. Other tests may hold blocks in it, so its capacity is not judged.
        let mut last = unshrunk.in_process(true).fork_safety(false).seeds(1).ops(10_000);
        last.scenarios.clear();
        last.concessions.waived = last.concessions.waived.with(Rule::Service);
        last.settings.workloads = vec![Workload::load("small-churn").map_err(not_checked)?];
        last.verdict(Allocator { extent: Extent::Unbounded, ..allocator }).or_else(|fault| match fault.kind {
            FaultKind::NotChecked => Ok(()),
            _ => Err(fault),
        })
    }

    /// Checks allocators from `make`, a new one for each plan, as [`run`](Self::run) does. Each is
    /// moved once before its first use.
    pub fn run_fresh<A: GlobalAlloc + Sync>(&self, make: impl Fn() -> A) -> Result<(), Fault> {
        self.verdict(Allocator::fresh("allocator", make))
    }

    fn verdict(&self, allocator: Allocator) -> Result<(), Fault> {
        let allocator = self.region.iter().cloned().fold(allocator, Allocator::region);
        let results = self.run_all(&[allocator], |_| ()).map_err(not_checked)?;
        let runs = &results.runs;
        let mut faults = runs.iter().filter_map(|run| {
            let fault = run.fault.clone()?;
            let message =
                format!("{} (workload {}, threads {}, seed {})", fault.message, run.workload, run.threads, run.seed);
            Some(Fault { message, command: None, accept: fault.accept.as_deref().map(as_a_method), ..fault })
        });
        if let Some(gravest) = faults.next() {
            return Err(Fault { others: faults.collect(), ..gravest });
        }
        if let Some(reason) = refusal(&results) {
            return Err(not_checked(reason));
        }
        match runs.iter().find_map(|run| run.reason.as_ref()) {
            _ if runs.iter().any(|run| run.verdict == Verdict::Pass) => Ok(()),
            reason => Err(not_checked(reason.map_or("no seed was tried", String::as_str))),
        }
    }

    /// Checks each of `allocators`, and tells `progress` how far it is. A fault is part of the
    /// results; the error is for settings that cannot be run.
    pub fn run_all(&self, allocators: &[Allocator], mut progress: impl FnMut(Progress)) -> Result<Results, InputError> {
        let groups = if self.settings.workloads.is_empty() && !self.scenarios.is_empty() {
            self.settings.validate().map(|()| Vec::new())
        } else {
            self.settings.groups()
        }?;
        self.validate()?;
        let mut results = Results::begin(self.settings.notes());
        for (number, allocator) in allocators.iter().enumerate() {
            let mut tell = |news: Progress| match news {
                Progress::Working { done, on } => {
                    progress(Progress::Working { done: (number as f64 + done) / allocators.len() as f64, on });
                }
                other => progress(other),
            };
            let (mut runs, coverage) = Campaign::new(self, allocator, &Known::default(), &groups, &mut tell).run();
            warn_of_missing_functions(allocator, &mut runs);
            for run in runs {
                progress(Progress::Finished(&run));
                results.runs.push(run);
            }
            results.coverage.extend(coverage);
            results.interrupted = self.settings.isolation().interrupted();
            if results.interrupted {
                break;
            }
        }
        Ok(results)
    }

    fn validate(&self) -> Result<(), InputError> {
        let Concessions { min_align, max_align, max_size, .. } = self.concessions;
        if let Some(align) = [min_align, max_align].into_iter().flatten().find(|align| !align.is_power_of_two()) {
            return Err(InputError::new(format!("the alignment {align} is not a power of two")));
        }
        match (self.seeds, max_size) {
            (Some(0), _) => Err(InputError::new("seeds must be at least 1")),
            (_, Some(0)) => Err(InputError::new("the largest size must be at least 1")),
            _ => Ok(()),
        }
    }

    fn is_whole(&self) -> bool {
        self.settings.workloads.is_empty() && self.scenarios.is_empty()
    }

    /// How many tasks run at once. Threads that take turns often leave their core idle, so there are
    /// more tasks than cores. Each may need most of a gibibyte.
    fn workers(&self) -> usize {
        let (cores, gibibytes) = (crate::system::cores(), (self.settings.memory_limit >> 30).max(1) as usize);
        if self.settings.fork { (2 * cores).min(gibibytes) } else { 1 }
    }

    /// The options that say what the allocator promises, each with a space before it.
    fn promise_options(&self) -> String {
        let Concessions { min_align, max_align, max_size, .. } = self.concessions;
        let limits = [
            ("min-align", min_align.map(|bytes| bytes as u64)),
            ("max-align", max_align.map(|bytes| bytes as u64)),
            ("max-size", max_size),
        ];
        let limits = limits.into_iter().filter_map(|(option, bytes)| Some(format!(" --{option} {}", bytes?)));
        limits.chain(self.allowed.iter().map(|allowance| format!(" {allowance}"))).collect()
    }
}

/// An option of the command line, as the builder has it.
fn as_a_method(option: &str) -> String {
    match option.trim_start_matches('-').split_once(' ') {
        Some(("allow", what)) => {
            let (kind, operation) = what.split_once(':').unwrap_or((what, ""));
            let kind = kind.parse().map_or(String::new(), |kind: FaultKind| format!("FaultKind::{kind:?}"));
            if operation.is_empty() {
                format!(".allow({kind})")
            } else {
                format!(".allow_with({kind}, {operation:?})?")
            }
        }
        Some((name, value)) => format!(".{}({value})", name.replace('-', "_")),
        None => option.to_owned(),
    }
}

/// A program that calls one of these gets a block of the C library's, and frees it with the library.
fn warn_of_missing_functions(allocator: &Allocator, runs: &mut [Run]) {
    let (Contract::C { defined }, Some(run)) =
        (allocator.promises.contract, runs.iter_mut().min_by_key(|run| run.verdict != Verdict::Pass))
    else {
        return;
    };
    let missing: Vec<&str> = Symbol::expected().filter(|&symbol| !defined.has(symbol)).map(Symbol::name).collect();
    if !missing.is_empty() {
        let consequence = "a program that calls one gets the C library's, which knows nothing of this heap";
        run.warnings.push(format!("the library does not define {}; {consequence}", missing.join(", ")));
    }
}

/// The name of each scenario, and what it exposes.
pub fn scenarios() -> impl Iterator<Item = (&'static str, &'static str)> {
    scenario::TABLE.iter().map(|scenario| (scenario.name, scenario.exposes))
}

/// For measuring what steering gains.
pub fn without_steering(check: Check) -> Check {
    Check { steers: false, ..check }
}

/// Why a check was cut short, if the system kept it from running a plan.
pub fn refusal(results: &Results) -> Option<&str> {
    results.runs.iter().filter_map(|run| run.reason.as_deref()).find(|reason| reason.starts_with(REFUSED))
}

fn not_checked(reason: impl ToString) -> Fault {
    Fault::new(FaultKind::NotChecked, reason.to_string())
}

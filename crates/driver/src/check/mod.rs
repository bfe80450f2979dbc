//! Correctness alone, over many seeds.

mod acceptance;
mod batch;
mod campaign;
mod findings;
mod leaks;
mod limits;
mod refusals;
mod rust;
mod scenario;
mod steering;
mod table;
mod trial;

use std::ops::Range;
use std::time::Duration;

use acceptance::{Acceptance, Allowance};
use campaign::Campaign;
pub use rust::{check, check_allocator, check_region};

use crate::allocator::{Allocator, Threads};
use crate::call::Symbol;
use crate::fault::FaultKind;
use crate::host::{Concessions, Known};
use crate::input::units::YEAR;
use crate::input::{InputError, names};
use crate::results::{Results, Run, Verdict};
use crate::settings::{Group, Progress, Settings, setters};
use crate::subject::Contract;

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
/// Check::new().threads([1, 4]).duration(std::time::Duration::from_secs(1)).run_fresh(new_heap).unwrap();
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
    /// `None` leaves it to the evidence.
    is_arena: Option<bool>,
}

impl Default for Check {
    fn default() -> Self {
        Self::new()
    }
}

impl Check {
    /// A check that takes about eight seconds, on the built-in workloads and on some of its own.
    pub fn new() -> Self {
        Self {
            settings: Settings::new(Duration::from_secs(10)),
            duration: Duration::from_secs(8),
            seeds: None,
            shrink_time: Duration::from_secs(15),
            fork_safety: false,
            region: None,
            scenarios: Vec::new(),
            concessions: Concessions::default(),
            allowed: Vec::new(),
            stops_at_a_fault: false,
            steers: true,
            is_arena: None,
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

    /// Says whether the allocator is an arena, which need not use freed memory again. Unless this is
    /// called, one that never does so is taken for an arena only if it has a [`reset`](crate::Adapter::reset),
    /// or is an `Allocator` that gives its memory back when it is dropped.
    #[must_use]
    pub fn arena(mut self, yes: bool) -> Self {
        self.is_arena = Some(yes);
        self.concessions.is_arena = yes;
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

    /// Checks each of `allocators`, and tells `progress` how far it is. A fault is part of the
    /// results; the error is for settings that cannot be run.
    pub fn run_all(&self, allocators: &[Allocator], mut progress: impl FnMut(Progress)) -> Result<Results, InputError> {
        self.validate()?;
        let fitted: Vec<Self> = allocators.iter().map(|allocator| self.fitted_to(allocator)).collect();
        let groups = fitted.iter().map(Self::groups).collect::<Result<Vec<_>, _>>()?;
        let mut results = Results::begin(self.settings.notes());
        for (number, allocator) in allocators.iter().enumerate() {
            let mut tell = |news: Progress| match news {
                Progress::Working { done, on } => {
                    progress(Progress::Working { done: (number as f64 + done) / allocators.len() as f64, on });
                }
                other => progress(other),
            };
            let (mut runs, coverage) =
                Campaign::new(&fitted[number], allocator, &Known::default(), &groups[number], &mut tell).run();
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

    /// The same check, within what `allocator` can take.
    fn fitted_to(&self, allocator: &Allocator) -> Self {
        /// AddressSanitizer ends the process at a larger request, unless it can be told not to.
        const SANITIZERS_LARGEST: u64 = 1 << 30;
        let mut fitted = self.clone();
        if allocator.capabilities.threads != Threads::Any {
            fitted.settings.threads = vec![1];
        }
        let sanitizers = (!crate::code::sanitizer::can_return_null()).then_some(SANITIZERS_LARGEST);
        fitted.concessions.max_size =
            [self.concessions.max_size, allocator.capabilities.max_size, sanitizers].into_iter().flatten().min();
        fitted
    }

    fn groups(&self) -> Result<Vec<Group>, InputError> {
        let has_only_scenarios = self.settings.workloads.is_empty() && !self.scenarios.is_empty();
        if has_only_scenarios { Ok(Vec::new()) } else { self.settings.groups() }
    }

    fn validate(&self) -> Result<(), InputError> {
        self.settings.validate()?;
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
        let cores = crate::system::cores();
        let gibibytes = (self.settings.memory_limit >> 30).max(1) as usize;
        if self.settings.fork { (2 * cores).min(gibibytes) } else { 1 }
    }

    /// The options that say what the allocator promises, each with a space before it.
    fn promise_options(&self) -> String {
        let Concessions { min_align, max_align, max_size, is_arena, .. } = self.concessions;
        let limits = [
            min_align.map(Acceptance::MinAlign),
            max_align.map(Acceptance::MaxAlign),
            max_size.map(Acceptance::MaxSize),
            is_arena.then_some(Acceptance::Arena),
        ];
        let all = limits.into_iter().flatten().chain(self.allowed.iter().copied().map(Acceptance::Allow));
        all.map(|acceptance| format!(" {}", acceptance.as_an_option())).collect()
    }
}

/// What glibc's manual asks a replacement of its malloc to define.
const REPLACEMENT: [Symbol; 10] = [
    Symbol::MALLOC,
    Symbol::FREE,
    Symbol::CALLOC,
    Symbol::REALLOC,
    Symbol::POSIX_MEMALIGN,
    Symbol::ALIGNED_ALLOC,
    Symbol::MEMALIGN,
    Symbol::named("valloc"),
    Symbol::named("pvalloc"),
    Symbol::USABLE_SIZE,
];

/// A program that calls a missing function gets a block of the C library's, and frees it with the library.
fn warn_of_missing_functions(allocator: &Allocator, runs: &mut [Run]) {
    let (Contract::C { defined }, Some(run)) =
        (allocator.promises.contract, runs.iter_mut().min_by_key(|run| run.verdict != Verdict::Pass))
    else {
        return;
    };
    let missing: Vec<&str> = REPLACEMENT.into_iter().filter(|&symbol| !defined.get(symbol)).map(Symbol::name).collect();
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
    results.runs.iter().filter(|run| run.was_refused).find_map(|run| run.reason.as_deref())
}

//! Running a check on several allocators.

use super::campaign::Campaign;
use super::options::Check;
use super::scenario;
use crate::allocator::{Allocator, Threads};
use crate::call::Symbol;
use crate::host::Known;
use crate::input::InputError;
use crate::results::{Results, Run, Verdict};
use crate::settings::{Group, Progress};
use crate::subject::Contract;

impl Check {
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
        fitted.suppressions.max_size =
            [self.suppressions.max_size, allocator.capabilities.max_size, sanitizers].into_iter().flatten().min();
        fitted
    }

    fn groups(&self) -> Result<Vec<Group>, InputError> {
        let has_only_scenarios = self.settings.workloads.is_empty() && !self.scenarios.is_empty();
        if has_only_scenarios { Ok(Vec::new()) } else { self.settings.groups() }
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

/// For measuring what coverage guidance gains.
pub fn without_guidance(check: Check) -> Check {
    Check { is_guided: false, ..check }
}

/// Why a check was cut short, if the system kept it from running a plan.
pub fn refusal(results: &Results) -> Option<&str> {
    results.runs.iter().filter(|run| run.was_refused).find_map(|run| run.reason.as_deref())
}

//! The options of a check.

use std::ops::Range;
use std::time::Duration;

use super::acceptance::{Acceptance, Allowance};
use super::scenario;
use crate::fault::FaultKind;
use crate::host::Suppressions;
use crate::input::units::YEAR;
use crate::input::{InputError, names};
use crate::settings::{Settings, setters};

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
    pub(super) settings: Settings,
    pub(super) duration: Duration,
    pub(super) seeds: Option<u64>,
    pub(super) shrink_time: Duration,
    pub(super) fork_safety: bool,
    pub(super) region: Option<Range<usize>>,
    pub(super) scenarios: Vec<&'static str>,
    pub(super) suppressions: Suppressions,
    pub(super) allowed: Vec<Allowance>,
    pub(super) stops_at_a_fault: bool,
    pub(super) is_guided: bool,
    /// `None` leaves it to the evidence.
    pub(super) is_arena: Option<bool>,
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
            suppressions: Suppressions::default(),
            allowed: Vec::new(),
            stops_at_a_fault: false,
            is_guided: true,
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
        self.suppressions.min_align = Some(bytes);
        self
    }

    /// Asks for no larger alignment than this one, a power of two.
    #[must_use]
    pub fn max_align(mut self, bytes: usize) -> Self {
        self.suppressions.max_align = Some(bytes);
        self
    }

    /// Asks for no larger block than this.
    #[must_use]
    pub fn max_size(mut self, bytes: u64) -> Self {
        self.suppressions.max_size = Some(bytes);
        self
    }

    /// Says whether the allocator is an arena, which need not use freed memory again. Unless this is
    /// called, one that never does so is taken for an arena only if it has a [`reset`](crate::Adapter::reset),
    /// or is an `Allocator` that gives its memory back when it is dropped.
    #[must_use]
    pub fn arena(mut self, yes: bool) -> Self {
        self.is_arena = Some(yes);
        self.suppressions.is_arena = yes;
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

    /// Forks nothing: for an allocator with threads of its own or a mapping that cannot be copied, or for a
    /// debugger. A crash or a hang then ends the program, growth is not checked, and only an
    /// allocator from [`run_fresh`](Self::run_fresh) can have its fault shrunk.
    #[must_use]
    pub fn in_process(mut self, yes: bool) -> Self {
        self.settings.fork = !yes;
        self
    }

    pub(super) fn validate(&self) -> Result<(), InputError> {
        self.settings.validate()?;
        let Suppressions { min_align, max_align, max_size, .. } = self.suppressions;
        if let Some(align) = [min_align, max_align].into_iter().flatten().find(|align| !align.is_power_of_two()) {
            return Err(InputError::new(format!("the alignment {align} is not a power of two")));
        }
        match (self.seeds, max_size) {
            (Some(0), _) => Err(InputError::new("seeds must be at least 1")),
            (_, Some(0)) => Err(InputError::new("the largest size must be at least 1")),
            _ => Ok(()),
        }
    }

    pub(super) fn is_whole(&self) -> bool {
        self.settings.workloads.is_empty() && self.scenarios.is_empty()
    }

    /// How many tasks run at once. Threads that take turns often leave their core idle, so there are
    /// more tasks than cores. Each may need most of a gibibyte.
    pub(super) fn workers(&self) -> usize {
        let cores = crate::system::cores();
        let gibibytes = (self.settings.memory_limit >> 30).max(1) as usize;
        if self.settings.fork { (2 * cores).min(gibibytes) } else { 1 }
    }

    /// The options that say what the allocator promises, each with a space before it.
    pub(super) fn promise_options(&self) -> String {
        let Suppressions { min_align, max_align, max_size, is_arena, .. } = self.suppressions;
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

//! One thing to try, and how.

use std::time::Duration;

use crate::cell::ordered::OrderedCell;
use crate::cell::{Cell, Test};
use crate::engine::GrowthLimits;
use crate::engine::ordered::{Exploration, Source, Steps};
use crate::engine::passes::Verified;
use crate::event::{Action, Event};
use crate::fault::Fault;
use crate::host::Host;
use crate::host::bounds::Bounds;
use crate::plan::Plan;
use crate::shrink::{Explained, explain, history, without_a_script};
use crate::system::link::Failure;
use crate::workload::profile::Length;
use crate::workload::{Recipe, Shape};

/// Most plans get this much of each round, so that there are many seeds.
pub(super) const BRIEF: Duration = Duration::from_millis(40);

pub(super) enum Trial {
    Plan(PlanTrial),
    /// Operations in an exact order.
    Ordered {
        source: Source,
        heap_size: u64,
    },
    /// A script, once for each of its requests to the system, with that request refused.
    InjectedFailures {
        events: Vec<Event>,
        seed: u64,
        most: usize,
    },
    /// Each of these over and over, while memory is watched.
    Growth {
        sources: Vec<Source>,
        growth_limits: GrowthLimits,
    },
}

/// A plan for threads that run freely.
pub(super) struct PlanTrial {
    pub(super) recipe: Recipe,
    pub(super) shape: Shape,
    pub(super) test: Test,
    pub(super) budget: Duration,
}

impl PlanTrial {
    /// The same plan with no end of its own, for a test that decides when to stop.
    pub(super) fn endless(self, test: Test, budget: Duration) -> Trial {
        let shape = Shape { length: Some(Length::Time(Duration::MAX)), ..self.shape };
        Trial::Plan(Self { shape, test, budget, ..self })
    }

    fn plan(&self, host: &Host) -> Plan {
        let mut plan = self.recipe.plan(self.shape);
        // A profile's own duration must not overrun the check's.
        plan.duration = plan.duration.map(|duration| duration.min(self.budget.max(plan.least_budget)));
        if !host.settings.allows_threads() {
            plan.programs.iter_mut().for_each(|program| program.turnover = None);
            plan.respawns = false;
        }
        host.suppressions.fit_plan(&mut plan);
        plan
    }
}

/// `source` without the calls that the allocator is spared.
fn fitted(host: &Host, source: &Source) -> Source {
    match source {
        Source::Script(events) => Source::Script(host.suppressions.fit_script(events)),
        Source::Drawn(exploration) => {
            let requests: Vec<_> =
                exploration.requests.iter().filter_map(|&request| host.suppressions.fit(request)).collect();
            let loads = exploration.loads && host.suppressions.fit(Action::Load).is_some();
            let late_calls = exploration.late_calls && host.suppressions.fit(Action::Destructor(0)).is_some();
            match requests.iter().any(|request| request.allocates()) {
                true => Source::Drawn(Exploration { requests, loads, late_calls, ..exploration.clone() }),
                false => Source::Script(Vec::new()),
            }
        }
    }
}

impl Trial {
    /// How many threads run at once.
    pub(super) fn threads(&self) -> usize {
        let of = |source: &Source| match source {
            Source::Script(events) => Steps::of(events).thread_slots,
            Source::Drawn(exploration) => exploration.threads,
        };
        match self {
            Self::Plan(trial) => trial.shape.threads,
            Self::Ordered { source, .. } => of(source),
            Self::InjectedFailures { events, .. } => Steps::of(events).thread_slots,
            Self::Growth { sources, .. } => sources.iter().map(of).max().unwrap_or(1),
        }
    }

    fn cell<'c, 'a>(&self, host: Host<'c, 'a>) -> OrderedCell<'c, 'a> {
        let (heap_size, growth) = match self {
            Self::Plan(PlanTrial { shape, test: Test::Growth(growth_limits), .. }) => {
                (shape.heap_size, Some(*growth_limits))
            }
            Self::Plan(trial) => (trial.shape.heap_size, None),
            Self::Ordered { heap_size, .. } => (*heap_size, None),
            Self::InjectedFailures { .. } => (host.settings.usual_heap_size(), None),
            Self::Growth { growth_limits, .. } => (host.settings.usual_heap_size(), Some(*growth_limits)),
        };
        OrderedCell { host, heap_size, growth }
    }

    /// Gives `passed` what each process has verified. The error is that of the first process that did not pass.
    pub(super) fn run(&self, host: Host, passed: &mut dyn FnMut(Verified)) -> Result<(), Failure> {
        let cell = self.cell(host);
        match self {
            Self::Plan(trial) => {
                let PlanTrial { recipe, shape, test, budget } = trial;
                let plan = &trial.plan(&host);
                let mut cell = Cell { host, plan, recipe, shape: *shape, bounds: Bounds::NONE };
                cell.prepare()?;
                cell.test(*test, plan.least_budget.max(*budget)).map(passed)
            }
            Self::Ordered { source, .. } => cell.play_any(fitted(&host, source)).map(passed),
            Self::InjectedFailures { events, seed, most } => {
                super::refusals::sweep(cell, &host.suppressions.fit_script(events), *seed, *most, passed)
            }
            Self::Growth { sources, .. } => {
                super::leaks::search(cell, sources.iter().map(|source| fitted(&host, source)).collect(), passed)
            }
        }
    }

    /// Finds the script and the cause of a fault that this trial has met.
    pub(super) fn explain(&self, host: Host, mut fault: Fault, time: Duration) -> Explained {
        let events = match (fault.evidence.script.take(), self) {
            // The heap that was damaged is the only one there is.
            _ if time.is_zero() && !host.settings.fork => {
                return without_a_script(&host, fault, "shrinking is turned off");
            }
            (Some(events), _) => events,
            (_, Self::Plan(PlanTrial { test: Test::Fork(_) | Test::ForkWhileGrowing(_), .. })) => {
                return without_a_script(&host, fault, "a script cannot fork");
            }
            (_, Self::Plan(PlanTrial { test: Test::ErrorCodes, .. })) => {
                return without_a_script(&host, fault, "a script cannot pass a bad or a null argument");
            }
            (_, Self::Plan(trial)) => history(&trial.plan(&host), &fault),
            (_, Self::Ordered { source, .. }) => fitted(&host, source).events().to_vec(),
            (_, Self::InjectedFailures { .. } | Self::Growth { .. }) => Vec::new(),
        };
        let cell = self.cell(host);
        // A trial that watches memory can meet damage too.
        let growth = cell.growth.filter(|_| fault.kind == crate::fault::FaultKind::UnboundedGrowth);
        explain(OrderedCell { growth, ..cell }, fault, &events, time)
    }
}

//! What a scenario makes its trials from.

use super::survey::Survey;
use super::writer::Writer;
use crate::call::{Align, Call, Form, Function, Property, Role, Symbol};
use crate::cell::Test;
use crate::check::limits::Limits;
use crate::check::test_case::TestCase;
use crate::check::trial::{BRIEF, PlanTrial, Trial};
use crate::engine::GrowthLimits;
use crate::engine::ordered::Source;
use crate::event::Action;
use crate::host::Host;
use crate::host::bounds::Bounds;
use crate::random::Random;
use crate::subject::Contract;
use crate::workload::profile::Profile;
use crate::workload::{Recipe, Shape};

pub(in crate::check) struct Context<'c, 'a> {
    pub(in crate::check) host: Host<'c, 'a>,
    pub(in crate::check) survey: &'c Survey,
    pub(in crate::check) case: &'c TestCase,
    pub(in crate::check) random: Random,
}

impl Context<'_, '_> {
    /// One of the thread counts that the user asked for, or else of `usual`.
    pub(super) fn threads(&mut self, usual: &[usize]) -> usize {
        self.random.pick(if self.host.settings.threads.is_empty() { usual } else { &self.host.settings.threads })
    }

    pub(super) fn has_threads(&self) -> bool {
        self.host.settings.allows_threads()
    }

    pub(super) fn heap_size(&self) -> u64 {
        self.host.settings.usual_heap_size()
    }

    pub(super) fn limits(&self) -> Limits {
        self.limits_at(self.heap_size())
    }

    /// If the allocator's bounds cannot be found, the next trial says why.
    pub(super) fn limits_at(&self, heap_size: u64) -> Limits {
        let Bounds { largest, total, .. } = self.host.bounds(heap_size).unwrap_or(Bounds::NONE);
        let max_align =
            [self.host.allocator.promises.max_align, self.host.suppressions.max_align].into_iter().flatten().min();
        Limits {
            largest: largest.min(self.host.suppressions.max_size.unwrap_or(u64::MAX)),
            total,
            max_align: max_align.map_or(u64::MAX, |align| align as u64),
        }
    }

    pub(super) fn growth_limits(&self) -> GrowthLimits {
        GrowthLimits::thorough(self.survey.duration)
    }

    pub(super) fn defines(&self, symbol: Symbol) -> bool {
        matches!(self.host.allocator.promises.contract, Contract::C { defined } if defined.get(symbol))
    }

    /// `bytes`, or the most that is promised.
    pub(super) fn alignment(&self, bytes: u64) -> Align {
        Align::new(bytes.min(self.limits().max_align)).unwrap_or(Align::NATURAL)
    }

    /// Every function that asks for `size` bytes with no alignment named, with `malloc` first.
    pub(super) fn plain_requests(&self, size: u64) -> Vec<Action> {
        let can_align_to_a_page = self.alignment(4096) == Align::page();
        let request = |function: Function| match function.takes(Form::Paged) {
            true => can_align_to_a_page.then(|| Call::new(function, size, Align::page())),
            false => function.takes(Form::Plain).then(|| Call::new(function, size, Align::NATURAL)),
        };
        self.possible_allocations(Function::all().filter_map(request))
    }

    /// Every function that asks for `size` bytes at an alignment of `bytes`, or of the most that is promised.
    pub(super) fn aligned_requests(&self, size: u64, bytes: u64) -> Vec<Action> {
        let align = self.alignment(bytes);
        let whole = size.checked_next_multiple_of(align.bytes().max(1) as u64).unwrap_or(size);
        let request = |function: Function| {
            Call::new(function, if function.has(Property::NeedsWholeMultiple) { whole } else { size }, align)
        };
        self.possible_allocations(Function::all().filter(|function| function.takes(Form::Aligned)).map(request))
    }

    /// Those of `calls` that allocate, and that the allocator has a function for. A function that throws ends the
    /// process, so it is left out where the request may fail.
    fn possible_allocations(&self, calls: impl Iterator<Item = Call>) -> Vec<Action> {
        let limits = self.limits();
        let is_unbounded = limits.total.is_none() && !crate::host::bounds::is_address_space_limited();
        let is_possible = |call: &Call| match call.function {
            Function::MALLOC => true,
            Function::CALLOC => call.align == Align::NATURAL || !self.host.allocator.promises.contract.is_c(),
            function => {
                let must_succeed =
                    is_unbounded && call.each <= limits.largest.min(64 << 20) && call.align.bytes() <= 4096;
                function.symbol(call.form()).is_some_and(|symbol| self.defines(symbol))
                    && (must_succeed || !function.has(Property::MayThrow))
            }
        };
        calls.filter(|call| call.role() == Role::Allocate).filter(is_possible).map(Action::Call).collect()
    }

    /// The library's functions other than `realloc` that have its role.
    pub(super) fn other_reallocs(&self) -> Vec<Function> {
        let symbols = Symbol::all().filter(|&symbol| symbol != Symbol::REALLOC && self.defines(symbol));
        symbols.map(|symbol| symbol.function).filter(|function| function.role() == Role::Realloc).collect()
    }

    /// `per_doubling` sizes in each doubling from `smallest` to `largest`, as far as the heap can give them.
    pub(super) fn sizes(&mut self, smallest: u64, largest: u64, per_doubling: u64) -> Vec<u64> {
        let largest = largest.min(self.limits().largest / 4);
        let doublings =
            std::iter::successors(Some(smallest), |&size| Some(2 * size)).take_while(|&size| size < largest);
        let parts = doublings.flat_map(|size| {
            (0..per_doubling).map(move |part| [part, part + 1].map(|end| size + size * end / per_doubling))
        });
        let mut sizes: Vec<u64> =
            parts.map(|[from, to]| self.random.between((from + 1).min(to), to).min(largest)).collect();
        sizes.dedup();
        sizes
    }

    pub(super) fn profile(&mut self, profile: Profile) -> PlanTrial {
        let shape = Shape {
            threads: profile.threads(),
            seed: self.random.below(u64::MAX),
            length: None,
            heap_size: self.heap_size(),
        };
        PlanTrial { recipe: Recipe::Profile(profile), shape, test: Test::Verify, budget: BRIEF }
    }

    pub(super) fn ordered(&self, source: Source) -> Trial {
        Trial::Ordered { source, heap_size: self.heap_size() }
    }

    pub(super) fn script(&self, script: Writer) -> Trial {
        self.ordered(Source::Script(script.events))
    }
}

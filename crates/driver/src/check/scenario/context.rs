//! What a scenario makes its trials from.

use super::Survey;
use super::writer::Writer;
use crate::cell::Test;
use crate::check::batch::Draw;
use crate::check::limits::Limits;
use crate::check::trial::{BRIEF, PlanTrial, Trial};
use crate::engine::GrowthLimits;
use crate::engine::ordered::Source;
use crate::event::Action;
use crate::host::Host;
use crate::host::bounds::Bounds;
use crate::plan::{Align, Function};
use crate::random::Random;
use crate::subject::Contract;
use crate::subject::symbol::Symbol;
use crate::workload::profile::Profile;
use crate::workload::{Recipe, Shape};

pub(in crate::check) struct Context<'c, 'a> {
    pub(in crate::check) host: Host<'c, 'a>,
    pub(in crate::check) survey: &'c Survey,
    pub(in crate::check) draw: &'c Draw,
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
            [self.host.allocator.promises.max_align, self.host.concessions.max_align].into_iter().flatten().min();
        Limits {
            largest: largest.min(self.host.concessions.max_size.unwrap_or(u64::MAX)),
            total,
            max_align: max_align.map_or(u64::MAX, |align| align as u64),
        }
    }

    pub(super) fn growth_limits(&self) -> GrowthLimits {
        GrowthLimits::thorough(self.survey.duration)
    }

    pub(super) fn defines(&self, symbol: Symbol) -> bool {
        matches!(self.host.allocator.promises.contract, Contract::C { defined } if defined.has(symbol))
    }

    /// `bytes`, or the most that is promised.
    pub(super) fn alignment(&self, bytes: u64) -> Align {
        Align::new(bytes.min(self.limits().max_align)).unwrap_or(Align::NATURAL)
    }

    /// Every function that asks for `size` bytes with no alignment named, with `malloc` first.
    pub(super) fn plain_requests(&self, size: u64) -> Vec<Action> {
        let paged = [(Symbol::VALLOC, Function::Valloc), (Symbol::PVALLOC, Function::Pvalloc)].into_iter();
        let paged = paged.filter(|&(symbol, _)| self.defines(symbol) && self.alignment(4096) == Align::page());
        let mut requests = vec![Action::malloc(size), Action::Calloc { size, align: Align::NATURAL }];
        requests.extend(paged.map(|(_, function)| Action::Allocate { function, size, align: Align::page() }));
        requests.extend(self.operators(size, Align::NATURAL));
        requests
    }

    /// Every function that asks for `size` bytes at an alignment of `bytes`, or of the most that is promised.
    pub(super) fn aligned_requests(&self, size: u64, bytes: u64) -> Vec<Action> {
        let align = self.alignment(bytes);
        let mut requests = vec![Action::Malloc { size, align }];
        if !self.host.allocator.promises.contract.is_c() {
            requests.push(Action::Calloc { size, align });
        }
        // C11 asks for a size that is a multiple of the alignment.
        let whole = size.checked_next_multiple_of(align.bytes().max(1) as u64).unwrap_or(size);
        if self.defines(Symbol::ALIGNED_ALLOC) {
            requests.push(Action::AlignedAlloc { size: whole, align });
        }
        if self.defines(Symbol::MEMALIGN) {
            requests.push(Action::Allocate { function: Function::Memalign, size, align });
        }
        requests.extend(self.operators(size, align));
        requests
    }

    /// The forms of `new` that the library defines. A form that throws ends the process, so it is left out
    /// where the request may fail.
    fn operators(&self, size: u64, align: Align) -> impl Iterator<Item = Action> {
        let limits = self.limits();
        let must_succeed = limits.total.is_none() && size <= limits.largest.min(64 << 20) && align.bytes() <= 4096;
        let may_throw = must_succeed && !crate::host::bounds::is_address_space_limited();
        let operators = [
            (Function::New, false, false),
            (Function::NewArray, true, false),
            (Function::NewNothrow, false, true),
            (Function::NewArrayNothrow, true, true),
        ];
        let is_defined = move |&(_, array, nothrow): &(Function, bool, bool)| {
            (nothrow || may_throw) && self.defines(Symbol::operator_new(array, align != Align::NATURAL, nothrow))
        };
        operators.into_iter().filter(is_defined).map(move |(function, ..)| Action::Allocate { function, size, align })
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
            threads: profile.threads,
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

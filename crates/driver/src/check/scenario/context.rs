//! What a scenario makes its trials from.

use std::time::Duration;

use super::writer::Writer;
use crate::cell::{OrderedCell, Test};
use crate::check::Check;
use crate::check::batch::Draw;
use crate::check::limits::Limits;
use crate::check::trial::{BRIEF, PlanTrial, Trial};
use crate::engine::Patience;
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

/// A check that has this much time plays every scenario at its full size.
const FULL_EFFORT: Duration = Duration::from_secs(10);
const LEAST_EFFORT: f64 = 0.1;

/// What holds for all of one allocator's check.
#[derive(Clone)]
pub(in crate::check) struct Survey {
    pub(super) duration: Duration,
    /// Up to 1. A short check makes fewer draws, and leaves out the largest.
    pub(in crate::check) effort: f64,
    pub(in crate::check) can_be_loaded: bool,
}

impl Survey {
    pub(in crate::check) fn new(check: &Check) -> Self {
        // Under a sanitizer each process and each thread costs ten times as much, and in a debug build each call does.
        let most = match crate::code::sanitizer::is_present() {
            true => LEAST_EFFORT,
            false if cfg!(debug_assertions) => 0.3,
            false => 1.0,
        };
        Self {
            duration: check.duration,
            effort: check.duration.div_duration_f64(FULL_EFFORT).clamp(LEAST_EFFORT, most),
            can_be_loaded: false,
        }
    }

    /// Some libraries count on being preloaded. One that is so is not blamed for what follows from opening it.
    pub(in crate::check) fn try_loading(&mut self, host: Host) {
        if host.allocator.library.is_none() || !host.settings.allows_threads() {
            return;
        }
        let mut script = Writer::default();
        script.on(0, Action::Load);
        for thread in [0, 1, 2, 0] {
            let names = [16, 1000, 100_000].map(|size| script.by(thread).malloc(size));
            script.by(thread / 2).free_all(names);
        }
        script.by(1).exit();
        script.by(2).exit();
        let cell = OrderedCell { host, heap_size: host.settings.usual_heap_size(), growth: None };
        self.can_be_loaded = cell.play_script(&host.concessions.fit_script(&script.events)).is_ok();
    }
}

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

    pub(super) fn patience(&self) -> Patience {
        Patience::thorough(self.survey.duration)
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

    /// One that throws ends the process, so it is left out where the request may fail.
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

//! One allocator on operations that are played in order.

use crate::engine::GrowthLimits;
use crate::engine::ordered::{Ordered, Source, Steps};
use crate::engine::passes::Verified;
use crate::event::{Action, Event, count_preemptions};
use crate::fault::Rule;
use crate::host::{Host, Observed};
use crate::system::link::Failure;

/// A script that asks for more bytes than this in all has only parts of its larger blocks verified.
const MOST_FILLED_BYTES: u64 = 128 << 20;
const SPARSE_FROM: usize = 8192 + 1;

const STALE_HOLDS: &str = "its holds no longer apply, since they were written for another build of the allocator; \
     its calls were tried under new schedules, which can miss the race, so run the whole check too";

#[derive(Clone, Copy)]
pub(crate) struct OrderedCell<'c, 'a> {
    pub(crate) host: Host<'c, 'a>,
    pub(crate) heap_size: u64,
    /// With this, the operations are repeated while memory is watched.
    pub(crate) growth: Option<GrowthLimits>,
}

impl OrderedCell<'_, '_> {
    pub(crate) fn play_any(&self, source: Source) -> Result<Verified, Failure> {
        self.observe(source).map(|observed| observed.verified)
    }

    pub(crate) fn play_script(&self, events: &[Event]) -> Result<Verified, Failure> {
        self.play_any(Source::Script(events.to_vec()))
    }

    /// A leak for each exit or each preemption grows slowly, so it gets a lower threshold. The same calls without
    /// exits and preemptions tell it from a cache.
    fn growth_limits_for(&self, source: &Source) -> Option<GrowthLimits> {
        const LEAST_EXITS: u64 = 2400;
        const ALARMING: u64 = 1 << 20;
        let count = |is_counted: fn(Action) -> bool| {
            source.events().iter().filter(|event| is_counted(event.action)).count() as u64
        };
        let least_ops = (LEAST_EXITS * count(Action::has_name)).checked_div(count(|action| action == Action::Exit));
        let usual = self.growth?;
        Some(match (source, least_ops) {
            // Random calls keep raising the peak of memory by a little, which a script that repeats itself does not.
            (Source::Drawn(_), _) => {
                GrowthLimits { shortest: 4 * usual.shortest, floor: 6 * usual.floor, alarming: 4 * ALARMING, ..usual }
            }
            (_, Some(least_ops)) => GrowthLimits { least_ops, alarming: ALARMING, ..usual },
            _ if source.preempts() => GrowthLimits { alarming: ALARMING, ..usual },
            _ => usual,
        })
    }

    /// Like `play_any`, with what the job's parent saw of it.
    pub(crate) fn observe(&self, source: Source) -> Result<Observed, Failure> {
        let Source::Script(mut events) = source else { return self.play(source) };
        let most = self.host.allocator.promises.max_align.unwrap_or(usize::MAX);
        if let Some(event) = events.iter().find(|event| event.action.align().bytes() > most) {
            return Err(super::too_aligned(event.action.align().bytes(), most));
        }
        let mut warning = None;
        if count_preemptions(&events) > 0 {
            let code = self.host.code().map_err(|reason| Failure::Unable(reason.to_owned()))?;
            if !code.has_sites_of(&events) {
                events.retain(|event| !event.action.is_scheduling());
                warning = Some(STALE_HOLDS.to_owned());
            }
        }
        let mut observed = self.play(Source::Script(events))?;
        observed.verified.warning = warning.or(observed.verified.warning);
        Ok(observed)
    }

    fn play(&self, source: Source) -> Result<Observed, Failure> {
        let (host, events) = (self.host, source.events());
        if source.refuses() && !host.settings.fork {
            return Err(Failure::Unable("the system refuses memory only to a process of its own".to_owned()));
        }
        if source.loads() && host.allocator.library.as_ref().is_some_and(|library| !library.can_be_opened) {
            return Err(Failure::Unable(
                "the library was linked with `-z nodlopen`, so no thread can load it".to_owned(),
            ));
        }
        let mut checks = super::checks(&host, self.heap_size, source.has_threads())?;
        let sizes =
            events.iter().filter_map(|event| event.action.size()).filter(|&size| size < crate::call::IMPOSSIBLE_SIZE);
        if events.is_empty() || self.growth.is_some() || source.refuses() || sizes.sum::<u64>() > MOST_FILLED_BYTES {
            checks.terms.sparse_from = SPARSE_FROM;
        }
        // A system call that is interrupted or refused sets `errno`, through no fault of `free`.
        if source.preempts() || source.refuses() {
            checks.terms.waived = checks.terms.waived.with(Rule::ErrnoOfFree);
        }
        if source.refuses() || self.growth.is_some() {
            checks.capacity = None;
        }
        // With gigabytes live, the system itself may have no more to give.
        if Steps::of(events).peak_bytes > 1 << 30 {
            checks.terms.must_serve = 0;
        }
        let widens = events.iter().any(|event| event.action == Action::USABLE) && !source.has_threads();
        let growth = self.growth_limits_for(&source);
        let observed = host.run_ordered(Ordered { source, checks, growth }, self.heap_size);
        observed.map_err(|failure| if widens { super::blame_usable_size(failure) } else { failure })
    }
}

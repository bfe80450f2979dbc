//! Looking for a schedule that shows a race, or shows it in fewer calls.

use std::time::Instant;

use super::oracle::Oracle;
use crate::code::map::CodeMap;
use crate::engine::ordered::{Exploration, Ownership, Source};
use crate::event::{Action, Event, count_preemptions};
use crate::random::Random;

/// A race that is this short is easy enough to read.
const SHORT: usize = 24;

/// A small exploration with some of the calls in `events`.
fn like(
    code: &CodeMap,
    events: &[Event],
    sites: Vec<u32>,
    most_calls: u64,
    random: &mut Random,
) -> Option<Exploration> {
    let calls: Vec<Action> = events
        .iter()
        .map(|event| event.action)
        .filter(|action| action.has_name() && !action.frees() && !action.is_operator())
        .collect();
    let allocations: Vec<Action> = calls.iter().copied().filter(|action| action.allocates()).take(10_000).collect();
    if allocations.is_empty() {
        return None;
    }
    let mut requests = vec![random.pick(&allocations)];
    requests.extend((0..random.below(4)).map(|_| random.pick(&calls)));
    // A page or a span holds fewer of larger blocks, so its slow paths come sooner.
    let scale = random.pick(&[1, 1, 1, 2, 4, 8, 16, 64]);
    let scaled = |action: Action| {
        action.size().map_or(action, |size| action.with_size(size.saturating_mul(scale).min(size.max(1 << 20))))
    };
    let has_exits = events.iter().any(|event| event.action == Action::Exit);
    let calls = random.log_uniform(8, most_calls);
    Some(Exploration {
        seed: random.below(u64::MAX),
        threads: random.pick(&[2, 2, 3, 4, 5]),
        slots: {
            let most = random.pick(&[16, 2048]);
            random.log_uniform(2, calls.min(most)) as usize
        },
        calls,

        lives: if has_exits && random.chance(0.6) {
            vec![random.log_uniform(1, calls), random.log_uniform(1, calls), random.log_uniform(1, 8)]
        } else {
            vec![u64::MAX]
        },
        late_calls: events.iter().any(|event| matches!(event.action, Action::Destructor(_))),
        ownership: random.pick(&[Ownership::Shared, Ownership::Shared, Ownership::Local, Ownership::Producer]),
        longest_burst: random.log_uniform(1, calls),
        longest_preemption: random.log_uniform(2, calls),
        sweeps: random.pick(&[0.0, 0.3, 0.8]),
        exchanges: code.exchanges.iter().copied().filter(|_| random.chance(0.5)).collect(),

        sites,
        renewal: random.log_uniform(1, calls.min(64)),
        loads: events.iter().any(|event| event.action == Action::Load),
        ..Exploration::plain(requests.into_iter().map(scaled).collect())
    })
}

/// An exploration of the calls in `events`, with preemptions anywhere in `code` and about `room` bytes live at most.
pub(crate) fn explore_anew(code: &CodeMap, events: &[Event], room: u64, random: &mut Random) -> Option<Exploration> {
    let share = 1.0 / random.log_uniform(2, 32) as f64;
    let sites = code.sites.iter().copied().filter(|_| random.chance(share)).collect();
    let exploration = like(code, events, sites, 2000, random)?;
    let largest = exploration.requests.iter().filter_map(|request| request.size()).max().unwrap_or(1);
    let most_slots = (room / largest.max(1)).max(2) as usize;
    Some(Exploration { slots: exploration.slots.min(most_slots), ..exploration })
}

/// The script of `exploration`, if that shows the fault when it is played by itself.
fn try_one(oracle: &Oracle, exploration: Exploration) -> Option<Vec<Event>> {
    let once = crate::cell::ordered::OrderedCell { growth: None, ..oracle.cell };
    let outcome = once.observe(Source::Drawn(exploration));
    let script = match oracle.cell.growth {
        Some(_) => outcome.ok()?.script,
        None => oracle.recognise(outcome.map(|observed| observed.verified))?.evidence.script?,
    };
    (count_preemptions(&script) > 0 && oracle.shows(&script).is_some()).then_some(script)
}

fn preemption_sites(events: &[Event]) -> Vec<u32> {
    let mut sites: Vec<u32> = events
        .iter()
        .filter_map(|event| if let Action::Hold(site) = event.action { Some(site.offset) } else { None })
        .collect();
    sites.sort_unstable();
    sites.dedup();
    sites
}

/// A script with preemptions for a fault that `events` met, and do not show again.
pub(super) fn find(oracle: &Oracle, events: &[Event], deadline: Instant) -> Option<Vec<Event>> {
    let code = oracle.cell.host.code().ok()?;
    let random = &mut Random::new(events.len() as u64, 0);
    let suspects = preemption_sites(events);
    while Instant::now() < deadline {
        let share = 1.0 / random.log_uniform(2, 32) as f64;
        let sites = match suspects.len() {
            1..=8 => suspects.clone(),
            9.. if random.chance(0.7) => suspects.iter().copied().filter(|_| random.chance(0.25)).collect(),
            _ => code.sites.iter().copied().filter(|_| random.chance(share)).collect(),
        };
        if let Some(script) = try_one(oracle, like(code, events, sites, 2000, random)?) {
            return Some(script);
        }
    }
    None
}

/// Cutting calls out moves a slow path to another call, and so loses the preemption. Knowing where to
/// hold, a short schedule is sooner found anew. `shrink` cuts a script until a deadline.
pub(super) fn shorter(
    oracle: &Oracle,
    events: Vec<Event>,
    deadline: Instant,
    shrink: &dyn Fn(Vec<Event>, Instant) -> Vec<Event>,
) -> Vec<Event> {
    let (mut best, random) = (events, &mut Random::new(1, 0));
    let cost = |events: &[Event]| events.len() + 6 * count_preemptions(events);
    // The last part of the time is for the cuts that follow.
    let last_search = deadline - deadline.saturating_duration_since(Instant::now()) / 4;
    while (best.len() > SHORT + 4 || count_preemptions(&best) > 3) && Instant::now() < last_search {
        let all = preemption_sites(&best);
        let some: Vec<u32> = all.iter().copied().filter(|_| random.chance(0.7)).collect();
        let sites = if some.is_empty() { all } else { some };
        let most_calls = (2 * best.len() as u64).clamp(16, 400);
        let exploration = oracle.cell.host.code().ok().and_then(|code| like(code, &best, sites, most_calls, random));
        if let Some(script) = exploration.and_then(|exploration| try_one(oracle, exploration)) {
            let script = shrink(script, deadline);
            if cost(&script) < cost(&best) {
                best = script;
            }
        }
    }
    shrink(best, deadline)
}

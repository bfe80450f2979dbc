//! Refusing each of a script's requests to the system in turn.

use crate::cell::ordered::OrderedCell;
use crate::engine::ordered::Source;
use crate::engine::passes::Verified;
use crate::event::{Action, Event, InjectedFailure};
use crate::random::Random;
use crate::system::intercept::Request;
use crate::system::link::Failure;

/// Each request of the script, with the refusal that would meet it from the start of its operation.
fn targets(requests: &[Request]) -> Vec<(usize, InjectedFailure)> {
    // The script that was counted had one more line at its start.
    let place = |request: &Request| request.operation.unwrap_or(0).saturating_sub(1);
    let target = |(index, request): (usize, &Request)| {
        let earlier =
            requests[..index].iter().filter(|other| place(other) == place(request) && other.call == request.call);
        (place(request), InjectedFailure { call: Some(request.call), nth: earlier.count() as u32 + 1, onward: false })
    };
    requests.iter().enumerate().map(target).collect()
}

/// The earliest of each kind of request in each kind of call come first, and the rest in any order.
fn by_novelty(
    mut targets: Vec<(usize, InjectedFailure)>,
    events: &[Event],
    random: &mut Random,
) -> Vec<(usize, InjectedFailure)> {
    let mut seen = Vec::new();
    targets.sort_by_cached_key(|&(place, refusal)| {
        let call = events
            .get(place)
            .map(|event| (event.thread, event.action.word(), event.action.size().map(|size| size.max(1).ilog2() / 4)));
        let kind = (call, refusal.call, refusal.nth.min(4));
        seen.push(kind);
        (seen.iter().filter(|&&other| other == kind).count().min(3), place > 0, random.below(u64::MAX))
    });
    targets
}

pub(super) fn sweep(
    cell: OrderedCell,
    events: &[Event],
    seed: u64,
    most: usize,
    passed: &mut dyn FnMut(Verified),
) -> Result<(), Failure> {
    let with = |refusal, from: usize, to: usize| {
        let (from, to) = (from.min(events.len()), to.min(events.len()));
        let line = |action| [Event { thread: 0, name: 0, action }];
        [&events[..from], &line(Action::Refuse(refusal)), &events[from..to], &line(Action::Allow), &events[to..]]
            .concat()
    };
    let never = InjectedFailure { call: None, nth: u32::MAX, onward: false };
    let counted =
        cell.observe(Source::Script(with(never, 0, events.len()))).map_err(|failure| failure.shown_by(events))?;
    let random = &mut Random::new(seed, 0);
    let targets = by_novelty(targets(&counted.requests), events, random);
    if targets.is_empty() {
        return Err(Failure::Unable("the allocator asks the system for nothing while it is called".to_owned()));
    }
    let once = targets.iter().map(|&(place, refusal)| (refusal, place, place + 1));
    let onward = targets.iter().map(|&(place, refusal)| {
        // The first request of any kind is the first of its own kind too.
        let call = refusal.call.filter(|_| refusal.nth > 1 || random.chance(0.5));
        (InjectedFailure { call, onward: true, ..refusal }, place, place + random.log_uniform(1, 400) as usize)
    });
    for (refusal, from, to) in once.zip(onward).flat_map(<[_; 2]>::from).take(most) {
        let script = with(refusal, from, to);
        match cell.play_script(&script) {
            Ok(verified) => passed(verified),
            Err(Failure::GaveUp(words)) => {
                let warning =
                    format!("when the system refuses memory, it ends the process and does not return null: {words}");
                passed(Verified { warning: Some(warning), served: 1, ..Verified::default() });
            }
            Err(failure) => return Err(failure.shown_by(&script)),
        }
    }
    Ok(())
}

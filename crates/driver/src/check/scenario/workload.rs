//! The trials of a workload, whether it is built in or the user's.

use std::time::Duration;

use super::context::Context;
use super::definition::SLOW_ROUNDS;
use super::need::Need;
use crate::cell::Test;
use crate::check::trial::{BRIEF, PlanTrial, Trial};
use crate::engine::ordered::Source;
use crate::event::{Action, Event, count_preemptions, has_threads};
use crate::settings::Group;
use crate::shrink::{explore_anew, history, on_one_thread};
use crate::workload::profile::Length;
use crate::workload::{Recipe, Shape};

const BRIEF_OPS: u64 = 100_000;
/// A race's script whose preemptions are for another build gets this many new schedules, at full effort.
const NEW_SCHEDULES: f64 = 400.0;

fn plan(context: &Context, group: &Group, length: Option<Length>, budget: Duration) -> PlanTrial {
    let shape = Shape { seed: context.case.seed, length, ..group.shape };
    PlanTrial { recipe: group.recipe.clone(), shape, test: Test::Verify, budget }
}

/// A short stretch, so that there is time for many seeds.
pub(in crate::check) fn brief(context: &Context, group: &Group) -> Vec<Trial> {
    vec![Trial::Plan(plan(context, group, group.shape.length.or(Some(Length::Ops(BRIEF_OPS))), BRIEF))]
}

/// The user's workload as it is, with a share of the time, since there are `count` of them.
pub(in crate::check) fn named(context: &mut Context, group: &Group, count: usize) -> Vec<Trial> {
    let budget = (context.survey.duration / count as u32).max(BRIEF);
    let ordered =
        |events: Vec<Event>| Trial::Ordered { source: Source::Script(events), heap_size: group.shape.heap_size };
    let once = plan(context, group, Some(Length::Ops(1)), budget);
    let script = group.workload.script().map(|script| &script.events);
    if !context.has_threads() && (group.shape.threads > 1 || script.is_some_and(|events| has_threads(events))) {
        // A profile of groups cannot have fewer threads than groups, and one op of it would leave most of them out.
        let is_a_profile = matches!(group.recipe, Recipe::Profile(_));
        let shape =
            if is_a_profile { Shape { length: Some(Length::Ops(BRIEF_OPS)), ..once.shape } } else { once.shape };
        let played =
            || history(&once.recipe.plan(shape), &crate::fault::Fault::new(crate::fault::FaultKind::Crash, ""));
        return vec![ordered(on_one_thread(&script.cloned().unwrap_or_else(played)))];
    }
    let can_grow = [Need::Unbounded, Need::Reuse, Need::OwnProcess]
        .iter()
        .all(|need| need.check(&context.host, context.survey).is_ok());
    let watches_memory = can_grow && context.case.round.is_multiple_of(SLOW_ROUNDS);

    // A fault in a script is clearest when it shows in the script's own order.
    let mut trials: Vec<Trial> = script.cloned().map(ordered).into_iter().collect();
    if let Some(events) = script.filter(|events| watches_memory && !events.iter().any(is_for_one_play)) {
        trials.push(Trial::Growth {
            sources: vec![Source::Script(events.clone())],
            growth_limits: context.growth_limits(),
        });
    }
    if let Some(events) = script.filter(|events| count_preemptions(events) > 0) {
        trials.extend(new_schedules(context, events, group.shape.heap_size));
    }
    if script
        .is_some_and(|events| count_preemptions(events) > 0 || events.iter().any(|event| event.action.needs_order()))
    {
        return trials;
    }
    if context.case.round == 0 && matches!(group.recipe, Recipe::Sequence(_)) {
        trials.push(Trial::Plan(once));
    }
    trials.push(Trial::Plan(plan(context, group, group.shape.length, budget)));
    if watches_memory {
        trials.push(plan(context, group, None, budget).endless(Test::Growth(context.growth_limits()), budget));
    }
    trials
}

/// Every rebuild voids a script's preemptions, and without any the script would pass with the race still there.
fn new_schedules(context: &mut Context, events: &[Event], heap_size: u64) -> Vec<Trial> {
    let Some(code) = context.host.code().ok().filter(|code| !code.has_sites_of(events)) else { return Vec::new() };
    let count = (NEW_SCHEDULES * context.survey.effort) as usize;
    let room = context.limits().room_for_explorations();
    let explorations = (0..count).filter_map(|_| explore_anew(code, events, room, &mut context.random));
    explorations.map(|exploration| Trial::Ordered { source: Source::Drawn(exploration), heap_size }).collect()
}

fn is_for_one_play(event: &Event) -> bool {
    matches!(event.action, Action::Refuse(_) | Action::Load)
}

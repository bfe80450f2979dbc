//! Groups of threads, and whether what they hand each other makes sense.

use super::document::Document;
use super::fields::{Field, Read};
use super::load::Load;
use super::population::{KEYS, Owner, populations};
use crate::plan::{MAX_THREADS, Touch};
use crate::workload::MAX_OPS;
use crate::workload::profile::{FreeOrder, Live, Population, Roles, ThreadGroup, Work};

const MAX_WRITES: u64 = 100_000;

/// `loads` has an entry for each phase.
pub(super) fn groups(document: &Document, loads: &[Load]) -> Read<Vec<ThreadGroup>> {
    let groups: Vec<_> = (0..document.groups.len()).map(|index| group(document, loads, index)).collect::<Read<_>>()?;
    let mut threads = 0;
    for (index, group) in groups.iter().enumerate() {
        let Some(own) = document.groups[index].own else { break };
        threads += group.threads;
        if threads > MAX_THREADS {
            return Err(
                own.error(format!("with this group there are {threads} threads, and the limit is {MAX_THREADS}"))
            );
        }
        let is_named = |population: &Population| population.freed_by.iter().any(|&(target, _)| target == index);
        if all_populations(group).next().is_none() && !groups.iter().flat_map(all_populations).any(is_named) {
            let name = document.names[index];
            return Err(own.error(format!("`{name}` does nothing: it has no `sizes`, and no `freed_by` names it")));
        }
        if let Some(queue) = own.get("queue").filter(|_| all_populations(group).all(|one| one.freed_by.is_empty())) {
            return Err(queue.error("it belongs to the group that hands blocks over, beside its `freed_by`"));
        }
    }
    if groups.iter().flat_map(|group| &group.work).all(|work| work.active_weight() == 0.0) {
        return Err(document
            .top
            .error("no block is ever replaced; give some group a `weight`, and its blocks a `share`"));
    }
    (0..loads.len()).try_for_each(|phase| refuse_cycle(document, &groups, phase))?;
    Ok(groups)
}

fn all_populations(group: &ThreadGroup) -> impl Iterator<Item = &Population> {
    group.work.iter().flat_map(|work| &work.populations)
}

fn group(document: &Document, loads: &[Load], index: usize) -> Read<ThreadGroup> {
    let scope = document.group_scope(index);
    let mut work: Vec<Work> =
        loads.iter().enumerate().map(|(phase, load)| work(document, index, phase, load)).collect::<Read<_>>()?;
    add_missing_populations(&mut work);
    if let Some(own) = document.groups[index].own.filter(|_| work[0].populations.is_empty())
        && let Some(field) = KEYS.iter().filter(|&&key| key != "queue").find_map(|key| own.get(key))
    {
        return Err(field.error("it is about the blocks that this group allocates, and their `sizes` are missing"));
    }
    let every_page = scope.optional("touch", |touch| touch.choice(&[("every-page", true), ("first-byte", false)]))?;
    let writes = scope.optional("writes", |writes| writes.count(1, MAX_WRITES))?;
    Ok(ThreadGroup {
        name: document.names.get(index).map(|&name| name.to_owned()),
        threads: document.threads(index)?,
        roles: scope.optional("roles", |field| roles(field, &work, document.groups.len()))?.unwrap_or(Roles::Alike),
        turnover: scope.optional("turnover", |ops| ops.count(1, MAX_OPS))?,
        touch: Touch { every_page: every_page.unwrap_or(true), writes: writes.unwrap_or(1) as u32 },
        work,
    })
}

fn work(document: &Document, index: usize, phase: usize, load: &Load) -> Read<Work> {
    let (is_working, weight) = (load.working[index], load.weights[index]);
    let scope = document.scope(index, phase, is_working);
    if !document.names.is_empty() && scope.get("sizes").or(scope.get("lifetimes")).is_none() {
        return Ok(Work { weight: 0.0, populations: Vec::new() });
    }
    // A group that rests keeps as many blocks as it would hold if all groups worked.
    let total = if is_working { load.working_weight() } else { load.weights.iter().sum() };
    let owner = Owner { names: &document.names, index, share: if weight > 0.0 { weight / total } else { 0.0 } };
    Ok(Work { weight: if is_working { weight } else { 0.0 }, populations: populations(&scope, owner)? })
}

/// A population that only some phases have is empty in the others.
fn add_missing_populations(work: &mut [Work]) {
    let longest = work.iter().map(|work| &work.populations).max_by_key(|all| all.len()).cloned().unwrap_or_default();
    for Work { populations, .. } in work {
        let missing = longest[populations.len()..].iter().cloned();
        populations.extend(missing.map(|population| Population { share: 0.0, live: Live::Blocks(0), ..population }));
    }
}

fn roles(field: Field, work: &[Work], groups: usize) -> Read<Roles> {
    let roles = field.choice(&[
        ("alike", Roles::Alike),
        ("producer-consumer", Roles::ProducerConsumer),
        ("in-turn", Roles::InTurn),
    ])?;
    if roles == Roles::Alike || work[0].populations.is_empty() {
        return Ok(Roles::Alike);
    }
    let is_simple =
        |work: &Work| matches!(&work.populations[..], [only] if only.freed_by.is_empty() && only.threads.is_none());
    if !work.iter().all(is_simple) {
        return Err(
            field.error("it says who frees all of a group's blocks, so it goes with no `freed_by` or `lifetimes`")
        );
    }
    let is_plain = |work: &Work| {
        let Population { realloc, remote_free, burst, free_order, .. } = work.populations[0];
        realloc == 0.0 && remote_free == 0.0 && burst == 1 && free_order != FreeOrder::Lifo
    };
    let has_first_live = |other: &Work| other.populations[0].live == work[0].populations[0].live;
    match roles {
        Roles::InTurn if groups > 1 => {
            Err(field.error("all other threads sleep during a turn; let groups take turns through a phase's `groups`"))
        }
        Roles::InTurn if !matches!(work, [only] if is_plain(only)) => {
            Err(field.error("threads that take turns have one phase, with no realloc, remote_free, burst or LIFO"))
        }
        Roles::ProducerConsumer if !work.iter().all(|work| is_plain(work) && has_first_live(work)) => {
            Err(field.error("producers feed one queue of `live` blocks, with no realloc, remote_free, burst or LIFO"))
        }
        _ => Ok(roles),
    }
}

/// Refuses groups that hand every block on, in a circle. No plan would deadlock, but the program that it stands for
/// would, so the profile is more likely to be a slip than a description.
fn refuse_cycle(document: &Document, groups: &[ThreadGroup], phase: usize) -> Read<()> {
    let targets_if_it_hands_all_on = |group: &ThreadGroup| -> Vec<usize> {
        let work = &group.work[phase];
        let replaced = || work.populations.iter().filter(|population| population.share * work.weight > 0.0);
        if replaced().any(|population| population.handed_over() < 1.0 - 1e-9) {
            return Vec::new();
        }
        replaced().flat_map(|population| &population.freed_by).map(|&(target, _)| target).collect()
    };
    let mut targets: Vec<Vec<usize>> = groups.iter().map(targets_if_it_hands_all_on).collect();
    // Once all dead ends are cut off, every path that is left leads into a cycle.
    for _ in 0..groups.len() {
        let leads_on: Vec<bool> = targets.iter().map(|targets| !targets.is_empty()).collect();
        targets.iter_mut().for_each(|targets| targets.retain(|&target| leads_on[target]));
    }
    let Some(start) = targets.iter().position(|targets| !targets.is_empty()) else { return Ok(()) };
    let (mut path, mut last) = (vec![start], start);
    while !path.contains(&targets[last][0]) {
        last = targets[last][0];
        path.push(last);
    }
    let first = targets[last][0];
    let cycle = path.into_iter().skip_while(|&group| group != first).chain([first]);
    let cause = format!(
        "{} is a cycle of queues in which each group hands on every block, so when the queues are full all wait for \
         ever; let one of them free a share itself, as in {{ {} = 0.9 }}",
        cycle.map(|group| document.names[group]).collect::<Vec<_>>().join(" → "),
        document.names[first],
    );
    let scope = document.scope(last, phase, true);
    Err(scope.get("freed_by").map_or_else(|| scope.required("lifetimes"), Ok)?.error(cause))
}

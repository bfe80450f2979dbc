//! The keys that describe blocks: their sizes, how long they live and who frees them.

use super::fields::{Field, Read, Scope};
use super::sizes::sizes;
use crate::call::Align;
use crate::input::names;
use crate::plan::MAX_THREADS;
use crate::workload::profile::{FreeOrder, Live, Population};

/// Every table of a profile takes these, and passes them on to the tables inside it.
pub(super) const KEYS: [&str; 11] = [
    "live",
    "lifetime",
    "sizes",
    "alignments",
    "mix",
    "growth",
    "free_order",
    "burst",
    "remote_free",
    "freed_by",
    "queue",
];

const MAX_LIVE: u64 = 1 << 31;
const MAX_LIFETIMES: usize = 32;
/// With runs of one, LIFO would free and allocate the same block for ever.
const LIFO_BURST: u64 = 64;
/// Shares may miss a sum of 1 by this much, as three of 0.33 do.
const ROUNDING: f64 = 0.011;

/// The group whose blocks are read.
#[derive(Clone, Copy)]
pub(super) struct Owner<'n> {
    /// The names of all groups. There are none if the profile names none.
    pub(super) names: &'n [&'n str],
    pub(super) index: usize,
    /// Its share of all calls while it works.
    pub(super) share: f64,
}

/// One population for each of the `lifetimes`, or else the only one.
pub(super) fn populations(scope: &Scope, owner: Owner) -> Read<Vec<Population>> {
    let Some(list) = scope.get("lifetimes") else {
        return Ok(vec![population(scope, owner, 1.0, owner.names.is_empty())?]);
    };
    let tables = list.tables(&[&KEYS[..], &["share", "threads"]].concat(), MAX_LIFETIMES)?;
    let stated = tables.iter().map(|table| table.optional("share", |share| share.number(0.0, 1.0)));
    let stated: Vec<Option<f64>> = stated.collect::<Read<_>>()?;
    let sum: f64 = stated.iter().flatten().sum();
    let unstated = stated.iter().filter(|share| share.is_none()).count();
    if sum > 1.0 + ROUNDING || (unstated == 0 && sum > 0.0 && sum < 1.0 - ROUNDING) {
        return Err(list.error(format!("the shares add up to {sum:.3}, and must add up to 1")));
    }
    let rest = (1.0 - sum).max(0.0) / unstated.max(1) as f64;
    let each = tables.into_iter().zip(stated).map(|(table, share)| {
        let threads = table.optional("threads", |threads| threads.count(1, MAX_THREADS as u64))?;
        let population = population(&scope.inside(table), owner, share.unwrap_or(rest), false)?;
        Ok(Population { threads: threads.map(|threads| threads as usize), ..population })
    });
    each.collect()
}

fn population(scope: &Scope, owner: Owner, share: f64, must_hold_blocks: bool) -> Read<Population> {
    let (calloc, realloc) = scope.optional("mix", mix)?.unwrap_or_default();
    // A block costs an allocation, a free and its part of the reallocs.
    let blocks_per_call = owner.share * share * (1.0 - realloc) / (2.0 - realloc);
    let live = live(scope, blocks_per_call, must_hold_blocks)?;
    let mut population =
        Population { share, calloc, realloc, ..Population::new(live, sizes(scope.required("sizes")?)?) };
    if let Some(field) = scope.get("alignments") {
        population.alignments = field.list(alignment)?;
    }
    if let Some(field) = scope.get("growth") {
        population.growth = Some(field.number(1.0, 1024.0)?);
        if realloc == 0.0 {
            return Err(field.error("it applies to realloc, which [mix] gives no weight"));
        }
    }
    if let Some(field) = scope.get("free_order") {
        population.free_order =
            field.choice(&[("random", FreeOrder::Random), ("lifo", FreeOrder::Lifo), ("fifo", FreeOrder::Fifo)])?;
    }
    let is_a_stack = population.free_order == FreeOrder::Lifo && live != Live::Blocks(0);
    let usual_burst = if is_a_stack { LIFO_BURST } else { 1 };
    population.burst = scope.optional("burst", |field| field.count(1, MAX_LIVE))?.unwrap_or(usual_burst);
    population.remote_free = scope.optional("remote_free", |field| field.number(0.0, 1.0))?.unwrap_or(0.0);
    population.freed_by = scope.optional("freed_by", |field| freed_by(field, owner))?.unwrap_or_default();
    population.queue = scope.optional("queue", |field| field.count(1, MAX_LIVE))?.unwrap_or(population.queue);
    Ok(population)
}

/// The nearest table that has `live` or `lifetime` decides.
fn live(scope: &Scope, blocks_per_call: f64, must_hold_blocks: bool) -> Read<Live> {
    let both = scope.0.iter().map(|table| (table.get("live"), table.get("lifetime")));
    match both.into_iter().find(|(live, lifetime)| live.is_some() || lifetime.is_some()).unwrap_or_default() {
        (Some(_), Some(lifetime)) => Err(lifetime.error("set `live` or `lifetime`, not both")),
        (Some(live), None) if live.word()?.trim().ends_with('%') => live.number(0.0, 10.0).map(Live::ShareOfHeap),
        (Some(live), None) => live.count(must_hold_blocks.into(), MAX_LIVE).map(Live::Blocks),
        (None, Some(lifetime)) => {
            // This is Little's law.
            let blocks = lifetime.count(0, MAX_LIVE)? as f64 * blocks_per_call;
            Ok(Live::Blocks(blocks.round() as u64))
        }
        (None, None) if must_hold_blocks => Err(scope.0[0].error("`live` is missing")),
        (None, None) => Ok(Live::Blocks(0)),
    }
}

/// The other groups that a name, a list of names or a table of shares stands for.
fn freed_by(field: Field, Owner { names, index: own, .. }: Owner) -> Read<Vec<(usize, f64)>> {
    if names.is_empty() {
        return Err(field.error("it names a [[group]], and there is none; `remote_free` needs no groups"));
    }
    let mut shares = vec![0.0; names.len()];
    if field.is_table() {
        let table = field.table(names)?;
        for (name, share) in names.iter().zip(&mut shares) {
            *share = table.optional(name, |share| share.number(0.0, 1.0))?.unwrap_or(0.0);
        }
    } else {
        let choices: Vec<(&str, usize)> = names.iter().copied().zip(0..).collect();
        let group = |item: Field| {
            let unknown = |cause| item.error(format!("no one would free these blocks: {cause}"));
            names::choose("group", item.word()?.trim(), &choices).map_err(unknown)
        };
        let groups = field.list(group)?;
        groups.iter().for_each(|&group| shares[group] += 1.0 / groups.len() as f64);
    }
    let sum: f64 = shares.iter().sum();
    if sum == 0.0 {
        return Err(field.error("no group has a share, so no one would free these blocks"));
    } else if sum > 1.0 + ROUNDING {
        return Err(field.error(format!("the shares add up to {sum:.3}, which is more than 1")));
    } else if shares[own] > 0.0 && sum < 1.0 - ROUNDING {
        return Err(field.error(format!("the shares add up to {sum:.3}, so no one would free the rest")));
    }
    let others = shares.into_iter().enumerate().filter(|&(group, share)| group != own && share > 0.0);
    Ok(others.map(|(group, share)| (group, share / sum.max(1.0))).collect())
}

fn alignment(field: Field) -> Read<Align> {
    let bytes = field.within(field.size()?, 1, 1 << 30)?;
    Align::new(bytes).ok_or_else(|| field.error(format!("{bytes} is not a power of two")))
}

/// The shares of calloc and realloc.
fn mix(field: Field) -> Read<(f64, f64)> {
    let table = field.table(&["malloc", "calloc", "realloc"])?;
    let of = |key| table.optional(key, Field::weight).map(Option::unwrap_or_default);
    let (malloc, calloc, realloc) = (of("malloc")?, of("calloc")?, of("realloc")?);
    let total = malloc + calloc + realloc;
    if total > 0.0 { Ok((calloc / total, realloc / total)) } else { Err(field.error("every weight is zero")) }
}

//! How many calls are made and how fast, and each group's part of them.

use super::document::{Document, agreed};
use super::fields::{Field, Read};
use crate::workload::MAX_OPS;
use crate::workload::profile::{Length, Phase, USUAL_RATE};

const DEFAULT_OPS: u64 = 1_000_000;
const MAX_RATE: u64 = 1_000_000_000;

/// One phase, and how its calls are divided.
pub(super) struct Load {
    pub(super) phase: Phase,
    /// These have an entry for each group. A group that does not work keeps its weight here.
    pub(super) working: Vec<bool>,
    pub(super) weights: Vec<f64>,
    /// The calls of the whole run, if groups state theirs.
    total_ops: Option<u64>,
}

fn rate(field: Field) -> Read<u64> {
    field.count(1, MAX_RATE)
}

fn some_ops(field: Field) -> Read<u64> {
    field.count(1, MAX_OPS)
}

fn any_ops(field: Field) -> Read<u64> {
    field.count(0, MAX_OPS)
}

impl Load {
    pub(super) fn of_phase(document: &Document, phase: usize) -> Read<Self> {
        let working = document.working(phase)?;
        let weight = |group: usize| {
            let scope = document.scope(group, phase, true);
            let allocates = document.names.is_empty() || scope.get("sizes").or(scope.get("lifetimes")).is_some();
            let threads = document.threads(group)?;
            let weight = scope.optional("weight", Field::weight)?.unwrap_or(threads as f64);
            Ok(if allocates { weight } else { 0.0 })
        };
        let weights = (0..document.groups.len()).map(weight).collect::<Read<_>>()?;
        let mut load = Self { phase: Phase::default(), working, weights, total_ops: None };

        let in_group = |group: usize, key| document.groups[group].own.and_then(|own| own.get(key));
        let in_phase = |group: usize, key| document.groups[group].phases.get(phase).and_then(|own| own.get(key));
        load.total_ops = load.weigh_by(|group| in_group(group, "ops"), some_ops)?;
        let ops_of_groups = load.weigh_by(|group| in_phase(group, "ops"), any_ops)?;
        let rate_of_groups = load.weigh_by(|group| in_phase(group, "rate").or(in_group(group, "rate")), rate)?;

        let own = |key| document.phases.get(phase).and_then(|table| table.get(key));
        let (own_ops, own_rate) = (own("ops").map(any_ops).transpose()?, own("rate").map(rate).transpose()?);
        load.phase.rate = own_rate.or(rate_of_groups).or(document.top.optional("rate", rate)?);
        let Some(phases) = document.listed_phases else { return Ok(load) };
        let duration = agreed(document.phase_tables(phase), "duration", Field::duration)?;
        let ops = match (own_ops.or(ops_of_groups), duration) {
            (Some(_), Some(_)) => {
                let table = document.phase_tables(phase).find(|table| table.get("duration").is_some());
                return Err(table
                    .unwrap_or(document.top)
                    .required("duration")?
                    .error("set `ops` or `duration`, not both"));
            }
            (Some(ops), None) => ops,
            // Calls are drawn before they are timed, so a time must stand for a number of them.
            (None, Some(duration)) => {
                let rate = *load.phase.rate.get_or_insert(USUAL_RATE);
                ((duration.as_secs_f64() * rate as f64) as u64).clamp(1, MAX_OPS)
            }
            // Such a phase only changes the live set.
            (None, None) if document.names.is_empty() && own_rate.is_none() => 0,
            (None, None) => {
                let total = document.top.optional("ops", some_ops)?.or(load.total_ops);
                total.unwrap_or(DEFAULT_OPS).div_ceil(phases as u64)
            }
        };
        load.phase.ops = Some(ops);
        Ok(load)
    }

    /// Weighs the groups that state an amount of their own by that amount. The others keep their proportion to these.
    /// Returns the amount that all working groups then have together.
    fn weigh_by<'t>(
        &mut self,
        field_of: impl Fn(usize) -> Option<Field<'t>>,
        read: fn(Field) -> Read<u64>,
    ) -> Read<Option<u64>> {
        let mut stated = Vec::new();
        for (group, field) in (0..self.weights.len()).filter_map(|group| Some((group, field_of(group)?))) {
            let amount = read(field)? as f64;
            if self.weights[group] == 0.0 && amount > 0.0 {
                return Err(
                    field.error("this group allocates nothing, and frees at the pace of those that hand it blocks")
                );
            }
            stated.push((group, amount));
        }
        let amount: f64 = stated.iter().map(|&(_, amount)| amount).sum();
        let weight: f64 = stated.iter().map(|&(group, _)| self.weights[group]).sum();
        let per_weight = if amount > 0.0 { amount / weight } else { 1.0 };
        stated.iter().for_each(|&(group, amount)| self.weights[group] = amount / per_weight);
        Ok((amount > 0.0).then(|| ((self.working_weight() * per_weight).round() as u64).clamp(1, MAX_OPS)))
    }

    pub(super) fn working_weight(&self) -> f64 {
        self.weights.iter().zip(&self.working).filter(|&(_, &is_working)| is_working).map(|(weight, _)| weight).sum()
    }
}

/// `first` is the load of the first phase.
pub(super) fn length(document: &Document, first: &Load) -> Read<Option<Length>> {
    let ops = document.top.optional("ops", some_ops)?;
    if let Some(duration) = document.top.get("duration").filter(|_| ops.is_some()) {
        return Err(duration.error("set `ops` or `duration`, not both"));
    }
    let duration = document.for_the_run("duration", Field::duration)?.map(Length::Time);
    let usual = document.listed_phases.is_none().then_some(DEFAULT_OPS);
    Ok(duration.or(ops.or(first.total_ops).or(usual).map(Length::Ops)))
}

//! Joining results, such as the parts of a sharded run.

use std::collections::{BTreeMap, HashMap};

use super::model::{Results, Run, Verdict};

/// A cell's allocator, workload, point of a sweep and threads.
type Key = (String, String, BTreeMap<String, String>, usize);

fn key(run: &Run) -> Key {
    (run.allocator.clone(), run.workload.clone(), run.parameters.clone(), run.threads)
}

/// Finds a merged result's cells without a search through all of them.
#[derive(Default)]
struct Index {
    places: HashMap<Key, Vec<usize>>,
    /// The number that the latest measurement of a cell was given. All lower ones are taken.
    last_numbers: HashMap<Key, usize>,
}

impl Index {
    fn of(runs: &[Run]) -> Self {
        let mut index = Self::default();
        runs.iter().enumerate().for_each(|(place, run)| index.places.entry(key(run)).or_default().push(place));
        index
    }
}

/// Merges as [`Results::merge`] does, in a time that grows only with the number of cells.
pub fn merge_all(parts: Vec<Results>) -> Option<Results> {
    let mut parts = parts.into_iter();
    let mut merged = parts.next()?;
    let mut index = Index::of(&merged.runs);
    parts.for_each(|part| merged.take_in(part, &mut index));
    Some(merged)
}

impl Results {
    /// Adds the cells of `other`. A cell that both only checked becomes one, which fails if either
    /// did, unless they found different kinds of fault. One that both measured stays twice, the second time
    /// with a number after its allocator.
    #[must_use]
    pub fn merge(mut self, other: Self) -> Self {
        let mut index = Index::of(&self.runs);
        self.take_in(other, &mut index);
        self
    }

    fn take_in(&mut self, mut other: Self, index: &mut Index) {
        if (&self.label, &self.commit) != (&other.label, &other.commit) {
            (self.label, self.commit) = (None, None);
        }
        self.interrupted |= other.interrupted;
        if !self.command.lines().any(|line| line == other.command) {
            self.command = format!("{}\n{}", self.command, other.command);
        }
        if self.harness.is_none() && other.harness.is_some() {
            self.harness = other.harness;
            self.method = other.method;
        } else if self.method != other.method && other.harness.is_some() {
            other.notes.push(
                "these results were measured by different methods, so their figures cannot be compared".to_owned(),
            );
        }
        for note in other.notes {
            if !self.notes.contains(&note) {
                self.notes.push(note);
            }
        }
        // A result does not say which blocks were reached, so two counts cannot be added.
        for coverage in other.coverage {
            match self.coverage.iter_mut().find(|known| known.allocator == coverage.allocator) {
                Some(known) => {
                    known.reached = known.reached.max(coverage.reached);
                    known.unreached_functions.retain(|name| coverage.unreached_functions.contains(name));
                }
                None => self.coverage.push(coverage),
            }
        }
        // A cell of one check has a run for each of its faults, and they stay apart.
        let earlier = self.runs.len();
        for run in other.runs {
            self.add(run, earlier, index);
        }
    }

    fn add(&mut self, mut run: Run, earlier: usize, index: &mut Index) {
        let (name, own_key) = (run.allocator.clone(), key(&run));
        let is_measured = run.ops_per_second.is_some();
        let first = index.last_numbers.get(&own_key).copied().filter(|_| is_measured).unwrap_or(1);
        for number in first.. {
            if number > 1 {
                run.allocator = format!("{name} ({number})");
            }
            let is_the_same = |&place: &usize| {
                let faults = self.runs[place].fault.as_ref().zip(run.fault.as_ref());
                place < earlier && faults.is_none_or(|(one, other)| one.kind == other.kind)
            };
            let places = index.places.entry(key(&run)).or_default();
            match places.iter().copied().find(is_the_same) {
                Some(known) if !is_measured && self.runs[known].ops_per_second.is_none() => {
                    return self.runs[known].absorb(run);
                }
                Some(_) => {}
                None => {
                    places.push(self.runs.len());
                    index.last_numbers.extend(is_measured.then_some((own_key, number)));
                    return self.runs.push(run);
                }
            }
        }
    }
}

impl Run {
    fn absorb(&mut self, mut other: Self) {
        let weight = |run: &Self| {
            [Verdict::Skipped, Verdict::Pass, Verdict::Fail].iter().position(|&verdict| verdict == run.verdict)
        };
        if weight(&other) > weight(self) {
            std::mem::swap(self, &mut other);
        }
        self.ops = self.ops.saturating_add(other.ops);
        self.verified_ops = self.verified_ops.saturating_add(other.verified_ops);
        self.failed_allocations = self.failed_allocations.saturating_add(other.failed_allocations);
        self.holds = self.holds.saturating_add(other.holds);
        self.plans = self.plans.saturating_add(other.plans);
        self.peak_live_bytes = self.peak_live_bytes.max(other.peak_live_bytes);
        other.warnings.retain(|warning| !self.warnings.contains(warning));
        self.warnings.extend(other.warnings);
        if let Some(fault) = other.fault {
            self.warnings
                .push(format!("with seed {} it also failed with {}: {}", other.seed, fault.kind, fault.message));
        }
    }
}

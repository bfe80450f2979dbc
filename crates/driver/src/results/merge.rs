//! Joining results, such as the parts of a sharded run.

use super::{Results, Run, Verdict};

impl Results {
    /// Adds the cells of `other`. A cell that both only checked becomes one, which fails if either
    /// did, unless they found different kinds of fault. One that both measured stays twice, the second time
    /// with a number after its allocator.
    #[must_use]
    pub fn merge(mut self, mut other: Self) -> Self {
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
            self.add(run, earlier);
        }
        self
    }

    fn add(&mut self, mut run: Run, earlier: usize) {
        let name = run.allocator.clone();
        for copy in 2.. {
            let same = |known: &&mut Run| {
                let are_other_faults =
                    known.fault.as_ref().zip(run.fault.as_ref()).is_some_and(|(one, other)| one.kind != other.kind);
                (&known.allocator, &known.workload, known.threads) == (&run.allocator, &run.workload, run.threads)
                    && known.parameters == run.parameters
                    && !are_other_faults
            };
            match self.runs[..earlier].iter_mut().find(same) {
                None => break,
                Some(known) if known.ops_per_second.is_none() && run.ops_per_second.is_none() => {
                    return known.absorb(run);
                }
                Some(_) => run.allocator = format!("{name} ({copy})"),
            }
        }
        self.runs.push(run);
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
        self.warnings.extend(other.warnings);
        if let Some(fault) = other.fault {
            self.warnings
                .push(format!("with seed {} it also failed with {}: {}", other.seed, fault.kind, fault.message));
        }
    }
}

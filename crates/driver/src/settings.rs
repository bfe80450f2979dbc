//! The options that comparing and checking have in common.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use crate::call::IMPOSSIBLE_SIZE;
use crate::input::InputError;
use crate::input::names::shell_word;
use crate::plan::MAX_THREADS;
use crate::results::{Interval, Run};
use crate::system::isolate::Isolation;
use crate::workload::profile::Length;
use crate::workload::{MAX_OPS, Recipe, Shape, Workload};

/// How far a run or a check has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Progress<'a> {
    /// Work goes on.
    #[non_exhaustive]
    Working {
        /// The share that is done, from 0 to 1.
        done: f64,
        /// What is being done now.
        on: &'a str,
    },
    /// A check has met a fault in this cell, and goes on to shrink it.
    Found(&'a Run),
    /// A soak has come to the end of an interval.
    #[non_exhaustive]
    Soaking {
        /// The cell, which has no verdict or figures yet.
        run: &'a Run,
        /// The figures of the interval.
        interval: &'a Interval,
    },
    /// A cell has its verdict and its figures.
    Finished(&'a Run),
}

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) workloads: Vec<Workload>,
    pub(crate) threads: Vec<usize>,
    pub(crate) length: Option<Length>,
    pub(crate) seed: u64,
    pub(crate) heap_size: Option<u64>,
    pub(crate) memory_limit: u64,
    pub(crate) timeout: Duration,
    pub(crate) fork: bool,
    /// Which part this is, from 0, and of how many.
    pub(crate) shard: (usize, usize),
    pub(crate) interrupt: Option<Arc<AtomicBool>>,
}

/// A workload at one thread count.
pub(crate) struct Group {
    pub(crate) workload: Workload,
    pub(crate) recipe: Recipe,
    pub(crate) shape: Shape,
}

impl Settings {
    pub(crate) fn new(timeout: Duration) -> Self {
        Self {
            workloads: Vec::new(),
            threads: Vec::new(),
            length: None,
            seed: 1,
            heap_size: None,
            memory_limit: crate::system::default_memory_limit(),
            timeout,
            fork: true,
            shard: (0, 1),
            interrupt: None,
        }
    }

    /// For plans that do not say what they need.
    pub(crate) fn usual_heap_size(&self) -> u64 {
        self.heap_size.unwrap_or(crate::workload::DEFAULT_HEAP_SIZE)
    }

    /// Whether anything may run on two threads.
    pub(crate) fn allows_threads(&self) -> bool {
        self.threads.is_empty() || self.threads.iter().any(|&threads| threads > 1)
    }

    pub(crate) fn notes(&self) -> Vec<String> {
        let each = self
            .workloads
            .iter()
            .flat_map(|workload| workload.notes().iter().map(|note| format!("{}: {note}", workload.name())));
        let with_own_threads = self.workloads.iter().filter_map(|workload| {
            let (recipe, name) = (workload.recipe().ok()?, workload.name());
            let own = recipe.thread_counts(&self.threads);
            (!self.threads.is_empty() && own != self.threads).then(|| match recipe {
                Recipe::Profile(profile) => {
                    format!("{name}: -t stops at {}, since each of its groups needs a thread", profile.groups.len())
                }
                Recipe::Sequence(_) => format!("{name}: -t does not apply, since it has {} threads of its own", own[0]),
            })
        });
        each.chain(with_own_threads).collect()
    }

    pub(crate) fn isolation(&self) -> Isolation<'_> {
        Isolation {
            fork: self.fork,
            timeout: self.timeout,
            interrupt: self.interrupt.as_deref(),
            take_locks: None,
            memory_limit: self.memory_limit.saturating_add(self.memory_limit / 8 + (64 << 20)),
        }
    }

    pub(crate) fn group(&self, workload: Workload, threads: usize) -> Result<Group, InputError> {
        let recipe = workload.recipe()?;
        let heap_size = self.heap_size.unwrap_or_else(|| recipe.heap_size(threads));
        let shape = Shape { threads, seed: self.seed, length: self.length, heap_size };
        recipe
            .ensure_fits(shape, self.memory_limit)
            .map_err(|cause| InputError::new(cause).in_file(workload.argument()))?;
        Ok(Group { workload, recipe, shape })
    }

    pub(crate) fn validate(&self) -> Result<(), InputError> {
        let refuse = |cause: String| Err(InputError::new(cause));
        if let Some(threads) = self.threads.iter().find(|threads| !(1..=MAX_THREADS).contains(threads)) {
            return refuse(format!("threads: {threads} is not between 1 and {MAX_THREADS}"));
        }
        if matches!(self.length, Some(Length::Ops(ops)) if !(1..=MAX_OPS).contains(&ops)) {
            return refuse(format!("ops must be between 1 and {MAX_OPS}"));
        }
        if self.heap_size.is_some_and(|size| !(1..IMPOSSIBLE_SIZE).contains(&size)) {
            return refuse("the heap size must be above 0 and below 128 TiB".to_owned());
        }
        if self.timeout.is_zero() {
            return refuse("the timeout must be above zero".to_owned());
        }
        if self.shard.0 >= self.shard.1 {
            return refuse("a shard is K/N, with K from 1 to N".to_owned());
        }
        Ok(())
    }

    /// Everything to run. Whatever is impossible is refused here, before anything has run.
    pub(crate) fn groups(&self) -> Result<Vec<Group>, InputError> {
        self.validate()?;
        let refuse = |cause: String| Err(InputError::new(cause));
        let workloads = self.workloads.clone();
        #[cfg(feature = "full")]
        let workloads = if workloads.is_empty() { crate::workload::builtin::defaults()? } else { workloads };
        let mut groups: Vec<Group> = Vec::new();
        for workload in workloads {
            for threads in workload.recipe()?.thread_counts(&self.threads) {
                let twin = groups
                    .iter()
                    .filter(|group| group.workload.parameters() == workload.parameters())
                    .find(|group| group.workload.name() == workload.name() && group.shape.threads == threads);
                match twin.map(|twin| twin.workload.argument()) {
                    Some(other) if other != workload.argument() => {
                        return refuse(format!(
                            "{other} and {} are both named `{}`; rename one",
                            workload.argument(),
                            workload.name()
                        ));
                    }
                    Some(_) => {}
                    None => groups.push(self.group(workload.clone(), threads)?),
                }
            }
        }
        Ok(groups)
    }

    /// The words after the subcommand that select a cell again.
    pub(crate) fn arguments(
        &self,
        workload: Option<&Workload>,
        allocator: &str,
        threads: &[usize],
        seed: u64,
    ) -> String {
        let mut words: Vec<String> = workload.map(|workload| shell_word(workload.argument())).into_iter().collect();
        for (key, value) in workload.into_iter().flat_map(Workload::parameters) {
            words.push(format!("--set {}", shell_word(&format!("{key}={value}"))));
        }
        words.push(format!("-a {}", shell_word(allocator)));
        if !threads.is_empty() {
            words.push(format!("-t {}", threads.iter().map(usize::to_string).collect::<Vec<_>>().join(",")));
        }
        words.push(format!("--seed {seed}"));
        words.extend(self.length.map(|length| match length {
            Length::Ops(ops) => format!("--ops {ops}"),
            Length::Time(time) => format!("--duration {}ms", time.as_millis().max(1)),
        }));
        words.extend(self.heap_size.map(|size| format!("--heap-size {size}")));
        words.join(" ")
    }
}

/// The builder methods for [`Settings`], on a type with a field `settings`.
macro_rules! setters {
    () => {
        /// Adds a workload. With none, the built-in ones are used.
        #[must_use]
        pub fn workload(mut self, workload: $crate::Workload) -> Self {
            self.settings.workloads.push(workload);
            self
        }

        /// Runs each workload at each of these thread counts, instead of at its own.
        #[must_use]
        pub fn threads(mut self, counts: impl IntoIterator<Item = usize>) -> Self {
            self.settings.threads = counts.into_iter().collect();
            self
        }

        /// Sets the number of calls in a plan, over all threads.
        #[must_use]
        pub fn ops(mut self, ops: u64) -> Self {
            self.settings.length = Some($crate::workload::profile::Length::Ops(ops));
            self
        }

        /// Sets the seed, or in a check the first seed. The default is 1.
        #[must_use]
        pub fn seed(mut self, seed: u64) -> Self {
            self.settings.seed = seed;
            self
        }

        /// Sets the size of the heaps that take one. The default is 256 MiB, or what a workload needs.
        #[must_use]
        pub fn heap_size(mut self, bytes: u64) -> Self {
            self.settings.heap_size = Some(bytes);
            self
        }

        /// Refuses workloads that need more memory than this, and stops a pass that holds more.
        /// The default is half of the machine's.
        #[must_use]
        pub fn memory_limit(mut self, bytes: u64) -> Self {
            self.settings.memory_limit = bytes;
            self
        }

        /// Calls it a hang when no thread makes progress for this long.
        #[must_use]
        pub fn timeout(mut self, timeout: std::time::Duration) -> Self {
            self.settings.timeout = timeout.min($crate::input::units::YEAR);
            self
        }

        /// Does only part `part` of `parts`, counted from 1: of the cells, or in a check of the seeds.
        #[must_use]
        pub fn shard(mut self, part: usize, parts: usize) -> Self {
            self.settings.shard = (part.wrapping_sub(1), parts);
            self
        }

        /// Stops early, and keeps the finished cells, once `flag` is set.
        #[must_use]
        pub fn interrupt(mut self, flag: std::sync::Arc<std::sync::atomic::AtomicBool>) -> Self {
            self.settings.interrupt = Some(flag);
            self
        }
    };
}
pub(crate) use setters;

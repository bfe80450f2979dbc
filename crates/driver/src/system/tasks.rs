//! Several tasks at once, each in a forked process.
//!
//! Threads would not do: an allocator's factory need not be `Sync`, and each task forks again.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::child::{MOMENT, wait_for_any};
use super::crash_report::Played;
use super::isolate::{Isolation, Running, Work};
use super::link::Failure;

/// A task only plans and watches, so one that is silent for this long has met a lock that a fork copied.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);

/// `K` tells the tasks apart, and `T` is their answer. Those that are still running end with it.
pub(crate) struct Tasks<'t, K, T> {
    isolation: Isolation<'t>,
    running: Vec<(K, Running<'t>)>,
    /// The core that each of those was sent to, counted among the usable ones.
    cores: Vec<usize>,
    finished: Vec<(K, Result<T, Failure>)>,
}

impl<'t, K, T: Serialize + DeserializeOwned> Tasks<'t, K, T> {
    /// Without a fork, each task is done as it is started.
    pub(crate) fn new(isolation: Isolation<'t>) -> Self {
        let isolation = Isolation { timeout: LONGEST_SILENCE, memory_limit: u64::MAX, ..isolation };
        Self { isolation, running: Vec::new(), cores: Vec::new(), finished: Vec::new() }
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &K> {
        self.running.iter().map(|(key, _)| key).chain(self.finished.iter().map(|(key, _)| key))
    }

    pub(crate) fn start(&mut self, key: K, task: impl Fn() -> T + 't) {
        if !self.isolation.fork {
            return self.finished.push((key, Ok(task())));
        }
        // Left to the kernel, short processes that mostly wait all stay on one core.
        let load = |core: &usize| self.cores.iter().filter(|&other| other == core).count();
        let core = (0..super::cores()).min_by_key(load).unwrap_or(0);
        let first = std::process::id() as usize;
        let work = Work::answering(move |_| {
            super::spread(first + core);
            Ok(task())
        });
        match self.isolation.start(Played::Nothing, work) {
            Ok(running) => {
                self.running.push((key, running));
                self.cores.push(core);
            }
            Err(failure) => self.finished.push((key, Err(failure))),
        }
    }

    /// Ends the tasks that are no longer wanted.
    pub(crate) fn retain(&mut self, is_wanted: impl Fn(&K) -> bool) {
        while let Some(index) = self.running.iter().position(|(key, _)| !is_wanted(key)) {
            self.remove(index);
        }
    }

    fn remove(&mut self, index: usize) -> K {
        self.cores.remove(index);
        self.running.remove(index).0
    }

    /// A task that has ended, if one does within a moment.
    pub(crate) fn poll(&mut self) -> Option<(K, Result<T, Failure>)> {
        if let Some(finished) = self.finished.pop() {
            return Some(finished);
        }
        wait_for_any(self.running.iter().map(|(_, running)| running.pipe()), MOMENT);
        let mut outcomes =
            self.running.iter_mut().map(|(_, running)| running.poll(Duration::ZERO).transpose()).enumerate();
        let (index, outcome) = outcomes.find_map(|(index, outcome)| Some((index, outcome?)))?;
        // A task runs none of the allocator's code, so its own crash says nothing of that.
        let outcome = outcome.map_err(|failure| match failure {
            Failure::Fault(fault) => {
                Failure::SystemRefused(format!("the system refused to let the check go on: {}", fault.message))
            }
            other => other,
        });
        Some((self.remove(index), outcome))
    }
}

//! What a process is asked to do with a subject. It is plain data, so that a new program can be asked too.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::breakpoints::Breakpoints;
use super::task::{Task, TaskOutput};
use crate::code::breakpoints;
use crate::engine::ordered::{Loader, Ordered};
use crate::engine::passes::Pass;
use crate::engine::{Factory, Subject};
use crate::plan::{Op, Plan};
use crate::subject::Calls;
use crate::subject::library::Library;
use crate::system::intercept;
use crate::system::link::{Failure, Link};
use crate::system::watch::StatusPage;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Job {
    pub(crate) task: Task,
    /// Empty for a task that plays none.
    pub(crate) plan: Plan,
    pub(crate) heap_size: u64,
    pub(crate) budget: Duration,
    pub(crate) memory_limit: u64,
    pub(crate) breakpoints: Option<Breakpoints>,
    /// Whether changes of signal masks are intercepted, so that no thread can block a breakpoint's signal.
    pub(crate) keeps_traps_unblocked: bool,
}

/// Sets a job's breakpoints on each subject as it is built.
struct Patching<'p> {
    factory: &'p dyn Factory,
    job: &'p Job,
    status_page: &'p StatusPage,
}

impl Factory for Patching<'_> {
    fn build(&self, heap_size: u64) -> Result<Box<dyn Subject + '_>, String> {
        let subject = self.factory.build(heap_size)?;
        self.job.set_breakpoints(&*subject, self.status_page)?;
        Ok(subject)
    }

    fn start_up_bytes(&self) -> Option<u64> {
        self.factory.start_up_bytes()
    }
}

impl Job {
    pub(crate) fn ordered(&self) -> Option<&Ordered> {
        if let Task::Ordered(task) = &self.task { Some(&task.ordered) } else { None }
    }

    pub(super) fn has_threads(&self) -> bool {
        self.ordered()
            .map_or(!self.plan.programs.is_empty() && self.plan.has_threads(), |ordered| ordered.source.has_threads())
    }

    pub(super) fn set_breakpoints(&self, subject: &dyn Calls, status_page: &StatusPage) -> Result<(), String> {
        self.breakpoints.as_ref().map_or(Ok(()), |breakpoints| breakpoints.set_on(subject, status_page))
    }

    /// Starts to intercept the system calls that this job needs to have in hand.
    pub(super) fn intercept(&self) -> Result<(), Failure> {
        let refuses = self.ordered().is_some_and(|ordered| ordered.source.refuses());
        if !refuses && !self.keeps_traps_unblocked {
            return Ok(());
        }
        intercept::install(refuses, self.keeps_traps_unblocked).map_err(|error| {
            Failure::Unable(format!("this kernel or container forbids intercepting system calls: {error}"))
        })
    }

    /// `library` is the one that `factory` opens, if it opens one.
    pub(super) fn run(
        &self,
        link: &Link,
        factory: &dyn Factory,
        library: Option<&Library>,
    ) -> Result<TaskOutput, Failure> {
        if link.is_in_a_child() {
            breakpoints::forget_the_parents_threads();
        }
        let Self { plan, heap_size, budget, memory_limit, .. } = self;
        let factory = &Patching { factory, job: self, status_page: link.status_page };
        let pass = Pass { link, plan, factory, heap_size: *heap_size, budget: *budget, memory_limit: *memory_limit };
        let is_loaded_by_a_thread = self.ordered().is_some_and(|ordered| ordered.source.loads());
        let load = library.filter(|_| is_loaded_by_a_thread).map(|library| {
            move || {
                // SAFETY: the user named it as a malloc library, and this process is a job's.
                let subject = unsafe { library.load() }?;
                self.set_breakpoints(&subject, link.status_page)?;
                Ok(Box::new(subject) as Box<dyn Subject + Send>)
            }
        });
        self.task.run(&pass, load.as_ref().map(|load| load as Loader))
    }

    /// Programs may share their ops, which are written once.
    #[cfg(feature = "full")]
    pub(super) fn encode<T: Serialize>(&self, with: &T) -> postcard::Result<Vec<u8>> {
        let mut distinct: Vec<&Arc<Vec<Op>>> = Vec::new();
        let mut place_of = |ops| {
            let known = distinct.iter().position(|&known| Arc::ptr_eq(known, ops));
            known.unwrap_or_else(|| {
                distinct.push(ops);
                distinct.len() - 1
            })
        };
        let places: Vec<usize> = self.plan.programs.iter().map(|program| place_of(&program.ops)).collect();
        postcard::to_stdvec(&(self, with, distinct, places))
    }

    #[cfg(feature = "full")]
    pub(super) fn decode<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> postcard::Result<(Self, T)> {
        let (mut job, with, distinct, places): (Self, T, Vec<Arc<Vec<Op>>>, Vec<usize>) = postcard::from_bytes(bytes)?;
        for (program, place) in job.plan.programs.iter_mut().zip(places) {
            program.ops = distinct[place].clone();
        }
        Ok((job, with))
    }
}

//! How a subject comes to life in a process: preloaded or opened, with breakpoints, or on a system
//! that refuses memory. It knows nothing of what is then played on it.

pub(crate) mod bounds;
mod concessions;
mod job;
pub(crate) mod program;
#[cfg(feature = "full")]
pub(crate) mod serve;
mod trigger;

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use bounds::Bounds;
pub(crate) use concessions::Concessions;
use job::Breakpoints;
pub(crate) use job::{Job, Task};
use serde::de::DeserializeOwned;
use serde_json::Value;
pub(crate) use trigger::Trigger;

use crate::allocator::Allocator;
use crate::code::map::CodeMap;
use crate::code::sanitizer;
use crate::engine::ordered::{Source, script_of_log};
use crate::engine::{Factory, Subject};
use crate::plan::Plan;
use crate::settings::Settings;
use crate::subject::library::{Library, Loading};
use crate::system::crash_report::Played;
use crate::system::intercept::Request;
use crate::system::isolate::Work;
use crate::system::link::{Failure, Link};
use crate::system::watch::Board;

const NEEDS_A_PROCESS: &str = "this can be tested only in a process of its own";

/// What has been found out about an allocator.
#[derive(Default)]
pub(crate) struct Known {
    /// The bounds that were found for each heap size.
    bounds: RefCell<Vec<(u64, Result<Bounds, Failure>)>>,
    code: OnceCell<Result<CodeMap, String>>,
    /// The offsets in its code that jobs have reached, once that is being followed.
    pub(crate) reached: RefCell<Option<BTreeSet<u32>>>,
    /// The offsets that have been added since this was last taken.
    pub(crate) newly_reached: RefCell<Vec<u32>>,
    /// The allocator's requests to the system in the latest job that intercepted them.
    pub(crate) requests: RefCell<Vec<Request>>,
    /// What the latest exploration played, if it passed.
    pub(crate) explored: RefCell<Vec<crate::event::Event>>,
    /// Whether the allocator is a library that works beside the C library's malloc too.
    pub(crate) works_when_opened: std::cell::Cell<bool>,
    /// Whether one of the allocator's threads blocks the signal of breakpoints.
    blocks_traps: std::cell::Cell<bool>,
}

#[derive(Clone, Copy)]
pub(crate) struct Host<'h, 'a> {
    pub(crate) allocator: &'h Allocator<'a>,
    pub(crate) settings: &'h Settings,
    pub(crate) known: &'h Known,
    pub(crate) concessions: &'h Concessions,
}

/// Opens a library in a forked process.
impl Factory for Library {
    fn build(&self, _: u64) -> Result<Box<dyn Subject + '_>, String> {
        // SAFETY: the user named it as a malloc library, and subjects are made only in the process of a job.
        Ok(Box::new(unsafe { Self { loading: Loading::Opened, ..self.clone() }.load() }?))
    }
}

impl Host<'_, '_> {
    pub(crate) fn job(&self, task: Task, heap_size: u64) -> Job {
        Job {
            task,
            plan: Plan::default(),
            heap_size,
            budget: Duration::ZERO,
            memory_limit: self.settings.memory_limit,
            breakpoints: None,
            keeps_traps_unblocked: false,
        }
    }

    /// The allocator's code, or why no breakpoint can be set on it.
    pub(crate) fn code(&self) -> Result<&CodeMap, &str> {
        let read = || {
            if !self.settings.fork {
                return Err("breakpoints are set only in a process of the allocator's own".to_owned());
            } else if self.allocator.capabilities.is_behind_closures {
                return Err("its code is reached only through closures".to_owned());
            } else if crate::system::resident::is_traced() {
                return Err("a debugger is attached, and breakpoints are its to use".to_owned());
            }
            self.run(self.job(Task::MapCode, self.settings.usual_heap_size())).map_err(|failure| match failure {
                Failure::Unable(reason) => reason,
                _ => "the allocator's code could not be read".to_owned(),
            })
        };
        if self.known.code.get().is_none() {
            _ = self.known.code.set(read());
        }
        self.known.code.get().map_or(Err(""), |code| code.as_ref().map_err(String::as_str))
    }

    /// Whether the C library's own calls go to the subject, so that starting a thread takes memory from it.
    pub(crate) fn serves_the_c_library(&self, has_threads: bool) -> bool {
        self.library(has_threads, false).is_some_and(|library| library.is_the_malloc())
    }

    /// The library as a job gets it.
    fn library(&self, has_threads: bool, is_loaded_by_a_thread: bool) -> Option<Library> {
        let library = self.allocator.library.as_ref()?;
        // No thread could be started while a plan has a bounded heap full.
        let is_bounded =
            self.known.bounds.borrow().iter().any(|(_, known)| known.as_ref().is_ok_and(|known| known.total.is_some()));
        // The C library would meet a known fault in calls that no plan can leave out.
        let is_unsafe =
            self.concessions.endanger_the_c_library() && self.known.works_when_opened.get() && !library.wraps_threads;
        let needs_glibc_beside = has_threads && library.can_be_opened && (is_bounded || is_unsafe);
        let is_opened = !program::serves_jobs() || is_loaded_by_a_thread || needs_glibc_beside;
        Some(Library { loading: if is_opened { Loading::Opened } else { library.loading }, ..library.clone() })
    }

    /// Runs `job` in a process of its own.
    pub(crate) fn run<T: DeserializeOwned>(&self, mut job: Job) -> Result<T, Failure> {
        let holds = job.ordered().is_some_and(|ordered| ordered.source.holds());
        let is_covered = match &job.task {
            Task::Verify(_) | Task::ErrorCodes => true,
            Task::Ordered(ordered) => ordered.growth.is_none(),
            _ => false,
        };
        if holds || (is_covered && self.known.reached.borrow().is_some()) {
            let code = self.code().map_err(|reason| Failure::Unable(reason.to_owned()))?;
            let reached = self.known.reached.borrow();
            let is_wanted = |block| is_covered && reached.as_ref().is_some_and(|reached| !reached.contains(&block));
            job.breakpoints = Some(Breakpoints::new(code, is_wanted));
            job.keeps_traps_unblocked = self.known.blocks_traps.get();
        }
        let mut outcome = self.run_once(&job);
        if matches!(outcome, Err(Failure::TrapBlocked)) && !job.keeps_traps_unblocked {
            self.known.blocks_traps.set(true);
            job.keeps_traps_unblocked = true;
            outcome = self.run_once(&job);
        }
        if job.keeps_traps_unblocked && !holds && matches!(outcome, Err(Failure::TrapBlocked | Failure::Unable(_))) {
            outcome = self.run_once(&Job { breakpoints: None, keeps_traps_unblocked: false, ..job });
        }
        serde_json::from_value(outcome?).map_err(|error| Failure::Unable(error.to_string()))
    }

    fn run_once(&self, job: &Job) -> Result<Value, Failure> {
        let allocator = self.allocator;
        let source = job.ordered().map(|ordered| &ordered.source);
        let isolation = allocator.isolation(self.settings.isolation());
        if !isolation.fork && (allocator.needs_a_fork || !allocator.environment.is_empty()) {
            return Err(Failure::Unable(NEEDS_A_PROCESS.to_owned()));
        }
        let played = match source {
            Some(Source::Script(events)) => Played::Script(events),
            None if !job.plan.lanes.is_empty() => Played::Plan(&job.plan),
            _ => Played::Nothing,
        };
        let library = self.library(job.has_threads(), source.is_some_and(Source::loads));
        let is_a_new_program = allocator.promises.contract.is_c() && program::serves_jobs() && isolation.fork;
        let is_the_system_heap = library.is_none() && allocator.promises.contract.is_c();
        if !is_a_new_program && is_the_system_heap && !allocator.environment.is_empty() {
            let reason = "only a program that runs the command line can give the C library's malloc an environment";
            return Err(Failure::Unable(reason.to_owned()));
        }
        let in_a_copy = |link: &Link| {
            for (name, value) in &allocator.environment {
                // SAFETY: a process that has just been forked has one thread.
                unsafe { std::env::set_var(name, value) };
            }
            if link.is_in_a_child() {
                sanitizer::return_null();
            }
            job.intercept()?;
            job.run(link, &*allocator.factory, library.as_ref())
        };
        if !isolation.fork {
            return isolation.run(played, in_a_copy);
        }
        let work = match is_a_new_program {
            #[cfg(feature = "full")]
            true => program::work(job, library.as_ref(), &allocator.environment)?,
            _ => Work::answering(in_a_copy),
        };
        let mut running = isolation.start(played, work)?;
        let outcome = running.finish();
        self.read_board(running.board(), source, outcome)
    }

    fn read_board(
        &self,
        board: &Board,
        source: Option<&Source>,
        outcome: Result<Value, Failure>,
    ) -> Result<Value, Failure> {
        if let Some(reached) = self.known.reached.borrow_mut().as_mut() {
            let new = board.reached.iter().map(|offset| offset as u32).filter(|&offset| reached.insert(offset));
            self.known.newly_reached.borrow_mut().extend(new);
        }
        self.known.requests.replace(board.system_calls.iter().map(Request::of_entry).collect());
        let Some(Source::Drawn(exploration)) = source else { return outcome };
        let script = script_of_log(exploration, self.code().map_or(0, |code| code.build), board);
        match outcome {
            Err(Failure::Fault(fault)) => Err(fault.shown_by(script).into()),
            other => {
                self.known.explored.replace(script);
                other
            }
        }
    }
}

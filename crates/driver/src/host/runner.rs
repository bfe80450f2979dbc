//! Starting a process for each job, and loading the allocator in it.

use std::time::Duration;

use super::breakpoints::Breakpoints;
use super::job::Job;
use super::known::Known;
use super::program;
use super::suppressions::Suppressions;
use super::task::{self, Task, TaskOutput, TaskRequest};
use crate::allocator::Allocator;
use crate::code::map::CodeMap;
use crate::code::sanitizer;
use crate::engine::ordered::{Ordered, Source, script_of_log};
use crate::engine::passes::Verified;
use crate::engine::{Factory, Subject};
use crate::event::Event;
use crate::plan::Plan;
use crate::settings::Settings;
use crate::subject::library::{Library, Loading};
use crate::system::crash_report::Played;
use crate::system::intercept;
use crate::system::isolate::{Watcher, Work};
use crate::system::link::{Failure, Link};

const NEEDS_A_PROCESS: &str = "this can be tested only in a process of its own";

/// What a job that ran in an exact order verified, and what its parent saw of it.
#[derive(Default)]
pub(crate) struct Observed {
    pub(crate) verified: Verified,
    /// The allocator's system calls, if the job intercepted them.
    pub(crate) requests: Vec<intercept::Request>,
    /// What the threads did, if that was drawn at random as they went.
    pub(crate) script: Vec<Event>,
}

#[derive(Clone, Copy)]
pub(crate) struct Host<'h, 'a> {
    pub(crate) allocator: &'h Allocator<'a>,
    pub(crate) settings: &'h Settings,
    pub(crate) known: &'h Known,
    pub(crate) suppressions: &'h Suppressions,
    pub(crate) watch: Option<Watcher<'h>>,
}

/// Opens a library in a forked process.
impl Factory for Library {
    fn build(&self, _: u64) -> Result<Box<dyn Subject + '_>, String> {
        // SAFETY: the user named it as a malloc library, and subjects are made only in the process of a job.
        Ok(Box::new(unsafe { Self { loading: Loading::Opened, ..self.clone() }.load() }?))
    }
}

impl Host<'_, '_> {
    /// Runs a pass on `plan` in a process of its own. It stops after `budget`.
    pub(crate) fn run<R: TaskRequest>(
        &self,
        request: R,
        plan: Plan,
        heap_size: u64,
        budget: Duration,
    ) -> Result<R::Output, Failure> {
        let (answer, _) = self.run_job(Job { plan, budget, ..self.job(request.into(), heap_size) })?;
        Ok(R::output(answer).expect("a job answers the task that it was given"))
    }

    pub(crate) fn run_ordered(&self, ordered: Ordered, heap_size: u64) -> Result<Observed, Failure> {
        let (answer, log) = self.run_job(self.job(task::Ordered { ordered }.into(), heap_size))?;
        let verified = task::Ordered::output(answer).expect("a job answers the task that it was given");
        Ok(Observed { verified, ..log })
    }

    fn job(&self, task: Task, heap_size: u64) -> Job {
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
            self.run(task::MapCode {}, Plan::default(), self.settings.usual_heap_size(), Duration::ZERO).map_err(
                |failure| match failure {
                    Failure::Unable(reason) | Failure::SystemRefused(reason) => reason,
                    _ => "the allocator's code could not be read".to_owned(),
                },
            )
        };
        self.known.code.get_or_init(read).as_ref().map_err(String::as_str)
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
            self.suppressions.affect_glibc_itself() && self.known.works_when_opened.get() && !library.wraps_threads;
        let needs_glibc_beside = has_threads && library.can_be_opened && (is_bounded || is_unsafe);
        let is_opened = !program::serves_jobs() || is_loaded_by_a_thread || needs_glibc_beside;
        Some(Library { loading: if is_opened { Loading::Opened } else { library.loading }, ..library.clone() })
    }

    fn run_job(&self, mut job: Job) -> Result<(TaskOutput, Observed), Failure> {
        let holds = job.ordered().is_some_and(|ordered| ordered.source.preempts());
        let is_covered = match &job.task {
            Task::Verify(_) | Task::ErrorCodes(_) => true,
            Task::Ordered(task) => task.ordered.growth.is_none(),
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
        outcome
    }

    fn run_once(&self, job: &Job) -> Result<(TaskOutput, Observed), Failure> {
        let allocator = self.allocator;
        let source = job.ordered().map(|ordered| &ordered.source);
        let isolation = allocator.isolation(self.settings.isolation());
        if !isolation.fork && (allocator.needs_a_fork || !allocator.environment.is_empty()) {
            return Err(Failure::Unable(NEEDS_A_PROCESS.to_owned()));
        }
        let played = match source {
            Some(Source::Script(events)) => Played::Script(events),
            None if !job.plan.programs.is_empty() => Played::Plan(&job.plan),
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
            return Ok((isolation.run(played, in_a_copy)?, Observed::default()));
        }
        let work = match is_a_new_program {
            #[cfg(feature = "full")]
            true => program::work(job, library.as_ref(), &allocator.environment)?,
            _ => Work::answering(in_a_copy),
        };
        let mut running = isolation.start(played, work)?;
        let outcome = match self.watch {
            Some(watch) => running.finish_watched(watch),
            None => running.finish(),
        };
        let status_page = running.status_page();
        if let Some(reached) = self.known.reached.borrow_mut().as_mut() {
            reached.extend(status_page.reached.iter().map(|offset| offset as u32));
        }
        let requests = status_page.system_calls.iter().map(intercept::Request::of_entry).collect();
        let observed = Observed { requests, ..Observed::default() };
        let Some(Source::Drawn(exploration)) = source else { return Ok((outcome?, observed)) };
        let script = script_of_log(exploration, self.code().map_or(0, |code| code.build), status_page);
        match outcome {
            Err(Failure::Fault(fault)) => Err(fault.shown_by(script).into()),
            other => Ok((other?, Observed { script, ..observed })),
        }
    }
}

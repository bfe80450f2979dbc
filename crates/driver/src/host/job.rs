//! What a process is asked to do with a subject. It is plain data, so that a new program can be asked too.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::code::behind::code_behind;
use crate::code::breakpoints;
use crate::code::map::{CodeMap, file_stamp};
use crate::engine::ordered::{Loader, Ordered};
#[cfg(feature = "full")]
use crate::engine::passes::Orders;
use crate::engine::passes::{Checks, ForeignLock, Pass, Question};
use crate::engine::{Factory, GrowthLimits, Subject};
use crate::plan::{Op, Plan};
use crate::subject::Calls;
use crate::subject::library::Library;
use crate::system::intercept;
use crate::system::link::{Failure, Link};
use crate::system::module::Module;
use crate::system::watch::Board;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Task {
    Verify(Checks),
    #[cfg(feature = "full")]
    Throughput,
    /// With a rate, calls are issued on a schedule.
    #[cfg(feature = "full")]
    Latency(Option<u64>),
    #[cfg(feature = "full")]
    Memory,
    Growth {
        live_bytes: u64,
        growth_limits: GrowthLimits,
    },
    Fork {
        beside: Option<ForeignLock>,
        largest: u64,
        timeout: Duration,
    },
    ForkWhileGrowing {
        size: usize,
        timeout: Duration,
    },
    ErrorCodes,
    #[cfg(feature = "full")]
    InProcesses(Orders),
    Ordered(Ordered),
    Ask(Question),
    MapCode,
}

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

/// The allocator's code, and the blocks of it that no job has reached yet.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Breakpoints {
    path: String,
    file_stamp: u64,
    span: Range<u32>,
    blocks: Vec<u32>,
}

impl Breakpoints {
    pub(super) fn new(code: &CodeMap, is_wanted: impl Fn(u32) -> bool) -> Self {
        let blocks = code.blocks.iter().copied().filter(|&block| is_wanted(block)).collect();
        Self { path: code.path.clone(), file_stamp: code.file_stamp, span: code.span.clone(), blocks }
    }

    /// Sets the breakpoints on the code of `subject`, unless they are set already.
    pub(super) fn set_on(&self, subject: &dyn Calls, board: &Board) -> Result<(), String> {
        if breakpoints::is_installed() {
            return Ok(());
        }
        let is_that_file = |module: Module| file_stamp(module.path) == Some(self.file_stamp);
        let front = subject.entry_points().first().and_then(|&entry| Module::holding(entry));
        let Some(module) = front.filter(|&module| is_that_file(module)).or_else(|| Module::find(is_that_file)) else {
            return Err(format!("{} has changed since the check began", self.path));
        };
        // SAFETY: the offsets were decoded from this very file, and this process is a job's.
        unsafe {
            breakpoints::install(module.bias, self.span.clone(), board)
                .map_err(|error| format!("the allocator's code cannot be patched: {error}"))?;
            self.blocks.iter().for_each(|&block| breakpoints::set(block, false));
        }
        Ok(())
    }
}

/// Sets a job's breakpoints on each subject as it is built.
struct Patching<'p> {
    factory: &'p dyn Factory,
    job: &'p Job,
    board: &'p Board,
}

impl Factory for Patching<'_> {
    fn build(&self, heap_size: u64) -> Result<Box<dyn Subject + '_>, String> {
        let subject = self.factory.build(heap_size)?;
        self.job.set_breakpoints(&*subject, self.board)?;
        Ok(subject)
    }

    fn start_up_bytes(&self) -> Option<u64> {
        self.factory.start_up_bytes()
    }
}

impl Job {
    pub(crate) fn ordered(&self) -> Option<&Ordered> {
        if let Task::Ordered(ordered) = &self.task { Some(ordered) } else { None }
    }

    pub(super) fn has_threads(&self) -> bool {
        self.ordered()
            .map_or(!self.plan.lanes.is_empty() && self.plan.has_threads(), |ordered| ordered.source.has_threads())
    }

    pub(super) fn set_breakpoints(&self, subject: &dyn Calls, board: &Board) -> Result<(), String> {
        self.breakpoints.as_ref().map_or(Ok(()), |breakpoints| breakpoints.set_on(subject, board))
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
    pub(super) fn run(&self, link: &Link, factory: &dyn Factory, library: Option<&Library>) -> Result<Value, Failure> {
        if link.is_in_a_child() {
            breakpoints::forget_the_parents_threads();
        }
        let Self { plan, heap_size, budget, memory_limit, .. } = self;
        let factory = &Patching { factory, job: self, board: link.board };
        let pass = Pass { link, plan, factory, heap_size: *heap_size, budget: *budget, memory_limit: *memory_limit };
        match &self.task {
            Task::Verify(checks) => answer(pass.verify(checks)),
            #[cfg(feature = "full")]
            Task::Throughput => answer(pass.throughput()),
            #[cfg(feature = "full")]
            Task::Latency(rate) => answer(pass.latency(*rate)),
            #[cfg(feature = "full")]
            Task::Memory => answer(pass.memory()),
            Task::Growth { live_bytes, growth_limits } => answer(pass.growth(*live_bytes, *growth_limits)),
            Task::Fork { beside: None, largest, timeout } => answer(pass.forking(*largest, *timeout)),
            Task::Fork { beside: Some(lock), largest, timeout } => {
                answer(pass.forking_beside(*lock, *largest, *timeout))
            }
            Task::ForkWhileGrowing { size, timeout } => answer(pass.forking_while_growing(*size, *timeout)),
            Task::ErrorCodes => answer(pass.error_codes()),
            #[cfg(feature = "full")]
            Task::InProcesses(orders) => answer(pass.in_processes(*orders)),
            Task::Ask(question) => answer(pass.answer(*question)),
            Task::MapCode => answer(map_code(&*factory.build(*heap_size).map_err(Failure::Unable)?, link.board)),
            Task::Ordered(ordered) => {
                let load = library.filter(|_| ordered.source.loads()).map(|library| {
                    move || {
                        // SAFETY: the user named it as a malloc library, and this process is a job's.
                        let subject = unsafe { library.load() }?;
                        self.set_breakpoints(&subject, link.board)?;
                        Ok(Box::new(subject) as Box<dyn Subject + Send>)
                    }
                });
                answer(pass.ordered(ordered, load.as_ref().map(|load| load as Loader)))
            }
        }
    }

    /// Lanes may share their ops, which are written once.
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
        let places: Vec<usize> = self.plan.lanes.iter().map(|lane| place_of(&lane.ops)).collect();
        postcard::to_stdvec(&(self, with, distinct, places))
    }

    #[cfg(feature = "full")]
    pub(super) fn decode<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> postcard::Result<(Self, T)> {
        let (mut job, with, distinct, places): (Self, T, Vec<Arc<Vec<Op>>>, Vec<usize>) = postcard::from_bytes(bytes)?;
        for (lane, place) in job.plan.lanes.iter_mut().zip(places) {
            lane.ops = distinct[place].clone();
        }
        Ok((job, with))
    }
}

fn answer<T: Serialize>(outcome: Result<T, Failure>) -> Result<Value, Failure> {
    serde_json::to_value(outcome?).map_err(|error| Failure::Unable(error.to_string()))
}

/// Maps the code of `subject`, and tries whether the code can be patched.
fn map_code(subject: &dyn Subject, board: &Board) -> Result<CodeMap, Failure> {
    let entries = subject.entry_points();
    let module = entries.first().and_then(|&entry| Module::holding(entry));
    let module = module.ok_or_else(|| Failure::Unable("the allocator's code lies in no file".to_owned()))?;
    let offsets: Vec<u64> = entries.iter().map(|entry| entry.wrapping_sub(module.bias) as u64).collect();
    let code = CodeMap::read(module.path, &offsets).map_err(Failure::Unable)?;
    let code = code_behind(&code, offsets[0] as u32).unwrap_or(code);
    Breakpoints::new(&code, |_| false).set_on(subject, board).map_err(Failure::Unable)?;
    Ok(code)
}

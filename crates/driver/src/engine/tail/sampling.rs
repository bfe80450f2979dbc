//! The pass that samples where the threads are. It tells spinning from work, and finds the function that is slow.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, compiler_fence};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use serde::{Deserialize, Serialize};

use crate::call::Function;
use crate::code::sampler::{Interruption, with_samples};
use crate::code::waits;
use crate::engine::observer::{Checked, Held, Observer};
use crate::engine::passes::Pass;
use crate::engine::signals::Signals;
use crate::engine::thread_pool::{assemble, lock, play_only};
use crate::engine::worker::Worker;
use crate::plan::Touch;
use crate::system::clock::Clock;
use crate::system::link::Failure;
use crate::system::module::Module;
use crate::system::stack::innermost_frames;

/// A signal costs some microseconds. The period is no round number, so that it keeps in step with no other timer.
const PERIOD: Duration = Duration::from_micros(131);
/// A signal that comes later than this found its thread in the kernel, or without a core.
const LATE: Duration = Duration::from_micros(50);
/// The age of a call is not known more exactly than this many nanoseconds.
const LEAST_AGE: u64 = 1000;
/// A hypervisor may stop a thread some microseconds before its timer is due, so only a call of this age is surely slow.
const SURE_AGE: u64 = 10_000;
/// With this many samples of such calls, the doubtful ones are left out.
const ENOUGH_SURE_SAMPLES: usize = 4;
/// The most samples that all threads together keep.
const MOST_SAMPLES: usize = 1 << 15;
/// A slow function may be in the C library, some frames below the allocator's own.
const FRAMES: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Activity {
    Working,
    Spinning,
    InASystemCall,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Samples {
    /// What each sample of a slow call found, with its file and its address in that file.
    pub(crate) slow: Vec<(Activity, Option<(String, u64)>)>,
    /// The share of the threads' time that went to waiting inside the allocator. Too few samples give none.
    pub(crate) waiting_share: Option<f64>,
}

/// A sample that fell inside a call.
struct Sample {
    found: Interruption,
    /// The periods that it stands for.
    weight: u64,
    age: u64,
    /// The stack, if the call was already slow when the timer ran out.
    frames: Option<[usize; FRAMES]>,
}

/// What a thread shares with its own signal handler.
#[derive(Default)]
struct Log {
    /// The clock at the start of the current call, or 0 between calls.
    call_start: AtomicU64,
    last_sample_end: AtomicU64,
    periods: AtomicU64,
    /// Only the handler locks it while the thread is being sampled, and the list never grows past its capacity.
    samples: Mutex<Vec<Sample>>,
}

impl Log {
    fn add(&self, found: Interruption, period: Duration, threshold: u64) {
        let (clock, start) = (Clock::get(), self.call_start.load(Relaxed));
        // The clock is read first, so that the handler's own delays can only make a call seem younger.
        let now = clock.read();
        let lateness = found.due.elapsed();
        let weight = 1 + lateness.div_duration_f64(period) as u64;
        let mut samples = lock(&self.samples);
        if samples.len() == samples.capacity() {
            return;
        }
        self.periods.fetch_add(weight, Relaxed);
        if start == 0 {
            return;
        }
        // A signal makes any call slow, so only the time since the last one ended and before this one was due counts.
        let resumed = start.max(self.last_sample_end.load(Relaxed));
        let age = clock.nanos(resumed, now).saturating_sub(lateness.as_nanos() as u64);
        let is_slow = age > threshold.clamp(LEAST_AGE, period.as_nanos() as u64 / 2)
            && (lateness < LATE || found.is_in_a_system_call);
        samples.push(Sample { found, weight, age, frames: is_slow.then(innermost_frames) });
        self.last_sample_end.store(clock.read(), Relaxed);
    }
}

struct Marker<'a> {
    clock: Clock,
    touch: Touch,
    log: &'a Log,
}

impl Observer for Marker<'_> {
    type Note = ();

    #[inline]
    fn call<R>(&mut self, _: Function, call: impl FnOnce() -> R) -> R {
        self.log.call_start.store(self.clock.read(), Relaxed);
        compiler_fence(SeqCst);
        let returned = call();
        compiler_fence(SeqCst);
        self.log.call_start.store(0, Relaxed);
        returned
    }

    unsafe fn allocated(&mut self, block: &mut Held<()>, size: usize, _: bool) -> Checked {
        // SAFETY: the caller's promise.
        unsafe { self.touch.apply(block.start, size) };
        Ok(())
    }
}

/// Reads the code around an instruction, for a spin loop that has no `pause` in it.
fn is_in_a_spin_loop(memory: Option<&File>, instruction: usize) -> bool {
    let mut code = [0; 2 * waits::LONGEST_SPIN_LOOP];
    let start = instruction.saturating_sub(waits::LONGEST_SPIN_LOOP) as u64;
    memory.is_some_and(|memory| memory.read_exact_at(&mut code, start).is_ok()) && waits::is_a_spin_loop(&code)
}

/// `home` is the file that holds the allocator.
fn summarise(logs: &[CachePadded<Log>], home: Option<Module>) -> Samples {
    const FEWEST_PERIODS: u64 = 50;
    let memory = File::open("/proc/self/mem").ok();
    let mut spin_loops = foldhash::HashMap::default();
    let (mut slow, mut waiting) = (Vec::new(), 0);
    for log in logs {
        for Sample { found, weight, age, frames } in lock(&log.samples).iter() {
            let read = || is_in_a_spin_loop(memory.as_ref(), found.instruction);
            let is_waiting = found.is_waiting || *spin_loops.entry(found.instruction).or_insert_with(read);
            waiting += if is_waiting { *weight } else { 0 };
            let Some(frames) = frames else { continue };
            let activity = match (found.is_in_a_system_call, is_waiting) {
                // The accounts have this time already, as time off the core.
                (true, true) => continue,
                (true, false) => Activity::InASystemCall,
                (false, true) => Activity::Spinning,
                (false, false) => Activity::Working,
            };
            // A system call is named by the C library's function for it, and anything else by the allocator's.
            let is_wanted =
                |module: &Module| found.is_in_a_system_call || home.is_none_or(|home| home.bias == module.bias);
            let place = frames.iter().find_map(|&address| {
                Module::holding(address)
                    .filter(is_wanted)
                    .map(|module| (module.path.to_owned(), (address - module.bias) as u64))
            });
            slow.push((*age >= SURE_AGE, (activity, place)));
        }
    }
    let is_sure_and_running =
        |&&(is_sure, (activity, _)): &&(bool, (Activity, _))| is_sure && activity != Activity::InASystemCall;
    let has_enough = slow.iter().filter(is_sure_and_running).count() >= ENOUGH_SURE_SAMPLES;
    let slow = slow.into_iter().filter(|&(is_sure, _)| is_sure || !has_enough).map(|(_, sample)| sample).collect();
    let periods: u64 = logs.iter().map(|log| log.periods.load(Relaxed)).sum();
    Samples { slow, waiting_share: (periods >= FEWEST_PERIODS).then(|| waiting as f64 / periods as f64) }
}

impl Pass<'_> {
    /// A call is slow once it has taken more than `threshold` nanoseconds.
    pub(crate) fn samples(&self, threshold: u64) -> Result<Samples, Failure> {
        let (subject, _) = self.subject()?;
        let signals = Signals::new(self.plan);
        let threads = self.plan.programs.len();
        let new_log =
            |_| Log { samples: Mutex::new(Vec::with_capacity(MOST_SAMPLES / threads)), ..Log::default() }.into();
        let logs: &Vec<CachePadded<Log>> = &(0..threads).map(new_log).collect();
        let marker = |thread: usize| Marker {
            clock: Clock::get().clone(),
            touch: self.plan.touch_of(thread),
            log: &logs[thread],
        };
        let workers = Worker::for_plan(self.plan, &signals, self.link.status_page, marker);
        // Sleeping threads are interrupted too, so with many to a core the signals would crowd the work out.
        let period = PERIOD * threads.div_ceil(2 * crate::system::cores()) as u32;
        // The unwinder sets itself up on first use, which must not be inside a signal handler.
        innermost_frames::<FRAMES>();
        let play = |worker: &mut Worker<Marker>, order| {
            let log = worker.observer().log;
            let work = || play_only(order, |limit| worker.play(&*subject, limit));
            // SAFETY: `add` does not allocate, and takes only a lock that the interrupted code never holds.
            unsafe { with_samples(period, &|found| log.add(found, period, threshold), work) }
        };
        assemble(self.plan, self.link, &signals, workers, &play, |pool| {
            let mut laps = vec![self.measured_lap(pool, |marker| {
                lock(&marker.log.samples).clear();
                marker.log.periods.store(0, Relaxed);
            })?];
            // One lap of a quick allocator has too few samples.
            while let Some(lap) = self.next_lap(pool, &laps, |_| ())? {
                laps.push(lap);
            }
            Ok(())
        })?;
        Ok(summarise(logs, subject.entry_points().first().and_then(|&entry| Module::holding(entry))))
    }
}

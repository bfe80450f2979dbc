//! The long pass that verifies every block and times every call.
//!
//! It keeps no history. Each sample goes to the parent at once, so this process's memory stays flat, and a crash or
//! an interrupt loses no more than one interval.

use std::ops::Range;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use super::pass::{POLL_INTERVAL, Pass};
use super::verifying::{Auditor, Checks, Verified};
use crate::call::{Align, Function};
use crate::engine::channel::Halt;
use crate::engine::live::LiveTotal;
use crate::engine::observer::{Checked, Held, Observer};
use crate::engine::pace::{Pace, Schedule};
use crate::engine::rules::{Filling, Rules};
use crate::engine::sample::HUGE;
use crate::engine::signals::Signals;
use crate::engine::thread_pool::{Order, Overseer, ThreadPool, assemble};
use crate::engine::time::{OwnStopwatch, Stopwatch};
use crate::engine::verify::Verify;
use crate::engine::worker::Worker;
use crate::histogram;
use crate::results::HeapMap;
use crate::subject::Calls;
use crate::system::link::Failure;
use crate::system::resident::{LongPeak, Resident};

/// A soak has about this many intervals, however long it is.
const INTERVALS: u32 = 240;
const SHORTEST_INTERVAL: Duration = Duration::from_millis(50);
/// The first intervals of a long soak double from this, so that there are figures soon.
const FIRST_INTERVAL: Duration = Duration::from_millis(250);
/// The threads are stopped for an audit this often, unless audits would then take over a tenth of the time.
const AUDIT_EVERY: Duration = Duration::from_millis(500);

/// The state of a soak at the end of an interval.
#[derive(Serialize, Deserialize)]
pub(crate) struct SoakSample {
    pub(crate) number: u32,
    /// Since the live set was built.
    pub(crate) seconds: f64,
    /// The part of that without audits, and the part of that in which a thread had calls to make.
    pub(crate) unpaused_seconds: f64,
    pub(crate) playing_seconds: f64,
    /// Since the live set was built.
    pub(crate) ops: u64,
    /// Of this interval alone. They are encoded, in the order of `CallKind`.
    pub(crate) histograms: [String; 4],
    pub(crate) resident: u64,
    pub(crate) peak_resident: u64,
    pub(crate) live: u64,
    pub(crate) verified: Verified,
}

/// What is known only once every block has been freed.
#[derive(Serialize, Deserialize)]
pub(crate) struct Soaked {
    pub(crate) kept: u64,
    pub(crate) map: Option<HeapMap>,
}

/// Times the calls, and leaves all else to the verifier.
struct Soak<'a> {
    verify: Verify<'a>,
    stopwatch: OwnStopwatch<'a>,
    touches_every_page: bool,
}

impl Soak<'_> {
    /// Only samples of a huge block are filled, which would leave most of it out of the resident memory.
    ///
    /// # Safety
    /// `block` is live, with `size` bytes.
    unsafe fn make_resident(&self, block: &Held<Filling>, size: usize) {
        if size >= HUGE && self.touches_every_page {
            for offset in (0..size).step_by(4096) {
                let byte = block.start.wrapping_add(offset).cast::<std::mem::MaybeUninit<u8>>();
                // SAFETY: the byte is inside the block, and gets the value that it had.
                unsafe { byte.write_volatile(byte.read_volatile()) };
            }
        }
    }
}

impl Observer for Soak<'_> {
    type Note = Filling;

    fn at(&mut self, position: u64) {
        self.verify.at(position);
    }

    #[inline]
    fn call<R>(&mut self, function: Function, call: impl FnOnce() -> R) -> R {
        self.stopwatch.time(function, || self.verify.call(function, call))
    }

    fn query<R>(&mut self, call: impl FnOnce() -> R) -> R {
        self.verify.query(call)
    }

    fn refused(&mut self, size: usize, align: Align) -> Checked {
        self.verify.refused(size, align)
    }

    fn freed(&mut self) -> Checked {
        self.verify.freed()
    }

    unsafe fn allocated(&mut self, block: &mut Held<Filling>, size: usize, zeroed: bool) -> Checked {
        // SAFETY: the caller's promise.
        unsafe { self.verify.allocated(block, size, zeroed).map(|()| self.make_resident(block, size)) }
    }

    unsafe fn releasing(&mut self, block: &Held<Filling>) -> Checked {
        // SAFETY: the caller's promise.
        unsafe { self.verify.releasing(block) }
    }

    unsafe fn resized(&mut self, old: &Held<Filling>, new: &mut Held<Filling>, size: usize) -> Checked {
        // SAFETY: the caller's promise.
        unsafe { self.verify.resized(old, new, size).map(|()| self.make_resident(new, size)) }
    }

    unsafe fn kept(&mut self, block: &Held<Filling>) -> Checked {
        // SAFETY: the caller's promise.
        unsafe { self.verify.kept(block) }
    }

    unsafe fn widened(&mut self, block: &mut Held<Filling>, usable: usize) -> Checked {
        // SAFETY: the caller's promise.
        unsafe { self.verify.widened(block, usable) }
    }

    fn entering_part(&mut self, calls: Range<u64>, own_calls: u64) {
        self.stopwatch.entering_part(calls, own_calls);
    }

    fn rest(&mut self) {
        self.verify.rest();
    }
}

/// A worker that is asked to pause first makes the rest of its chunk of calls, off its schedule and untimed. A soak
/// pauses often, so the chunks are cut down to what is due in half a millisecond.
fn play_paced(worker: &mut Worker<Soak>, subject: &dyn Calls, limit: u64, schedule: &Schedule) -> Halt {
    let chunk = (schedule.rate_of(worker.thread_slot()) / 2000.0).max(1.0) as u64;
    loop {
        match worker.play(subject, limit.min(worker.position() + chunk)) {
            Halt::Arrived if worker.position() < limit => {}
            halt => return halt,
        }
    }
}

/// What turns the workers' state into samples.
struct Sampler<'s> {
    live: &'s LiveTotal,
    schedule: Option<&'s Schedule>,
    merged: Histogram<u64>,
    baseline: u64,
    peak: LongPeak,
    ops_before: u64,
    started: Instant,
    unpaused: Duration,
    playing: Duration,
    taken: u32,
}

impl Sampler<'_> {
    /// Empties the workers' histograms.
    fn take(&mut self, pool: &ThreadPool<Soak>) -> Result<SoakSample, Failure> {
        let (resident, tally, mut served) = (Resident::read()?, pool.tally(), 0);
        pool.each_worker(|worker| served += worker.observer().verify.served);
        let histograms = std::array::from_fn(|kind| {
            self.merged.reset();
            pool.each_worker(|worker| {
                let own = &mut worker.observer().stopwatch.histograms[kind];
                self.merged += &*own;
                own.reset();
            });
            histogram::encode(&self.merged)
        });
        self.taken += 1;
        Ok(SoakSample {
            number: self.taken - 1,
            seconds: self.started.elapsed().as_secs_f64(),
            unpaused_seconds: self.unpaused.as_secs_f64(),
            playing_seconds: self.playing.as_secs_f64(),
            ops: tally.calls - self.ops_before,
            histograms,
            resident: resident.now.saturating_sub(self.baseline),
            peak_resident: self.peak.after(resident).saturating_sub(self.baseline),
            live: self.live.now(),
            verified: Verified { served, peak_live: self.live.peak(), ..tally.into() },
        })
    }
}

impl Pass<'_> {
    /// Lasts for the budget. The plan must be endless, with no warm-up but the building of its live set.
    pub(crate) fn soak(&self, checks: &Checks, rate: Option<u64>) -> Result<Soaked, Failure> {
        let deadline = Instant::now() + self.budget.saturating_sub(self.plan.idle).max(self.budget / 2);
        let (subject, subject_bytes) = self.subject()?;
        let subject = &*subject;
        let capacity = checks.capacity.and_then(|capacity| capacity.of(subject, self.link));
        let rules = &Rules::new(&checks.terms, Some(subject), self.plan.programs.len(), self.link.status_page);
        let (signals, live) = (Signals::new(self.plan), LiveTotal::default());
        let schedule = rate.map(|rate| Schedule::new(self.plan, rate));
        let schedule = schedule.as_ref();
        let pace =
            |thread_slot| schedule.map(|schedule| Pace::new(schedule, thread_slot, &signals, self.link.status_page));
        let workers = Worker::for_plan(self.plan, &signals, self.link.status_page, |thread_slot| Soak {
            verify: Verify::new(rules, thread_slot, &live, None),
            stopwatch: OwnStopwatch::new(pace(thread_slot)),
            touches_every_page: self.plan.touch_of(thread_slot).every_page,
        });
        let play = |worker: &mut Worker<Soak>, order| match order {
            Order::PlayTo(limit) => match schedule {
                Some(schedule) => play_paced(worker, subject, limit, schedule),
                None => worker.play(subject, limit),
            },
            Order::FreeAll => {
                worker.observer().stopwatch.restart();
                worker.free_all(subject)
            }
        };
        let mut auditor = Auditor::new(rules, subject, self.plan);
        let soaked = assemble(self.plan, self.link, &signals, workers, &play, |pool| {
            let soaked = self.soak_until(deadline, pool, &mut auditor, &live, schedule, subject_bytes);
            soaked.map_err(|failure| auditor.diagnose(pool, failure))
        })?;
        if let Some(capacity) = capacity {
            capacity.check(subject, self.link).map_err(|fault| self.link.give_up(fault))?;
        }
        Ok(soaked)
    }

    fn soak_until(
        &self,
        deadline: Instant,
        pool: &mut ThreadPool<Soak>,
        auditor: &mut Auditor,
        live: &LiveTotal,
        schedule: Option<&Schedule>,
        subject_bytes: u64,
    ) -> Result<Soaked, Failure> {
        // What taking a sample needs is made resident first, so that it is not charged to the subject.
        let mut merged = histogram::empty();
        merged.reset();
        (0..4).for_each(|_| drop(histogram::encode(&merged)));
        let baseline = self.baseline(pool, subject_bytes)?;
        let budget = Some(deadline.saturating_duration_since(Instant::now()));
        pool.play_to(
            |program| program.filled,
            Overseer { budget, every: POLL_INTERVAL, go_on: &mut || self.has_memory() },
        )?;
        pool.each_worker(|worker| worker.observer().stopwatch.restart());

        let (started, ops_before) = (Instant::now(), pool.tally().calls);
        let (unpaused, playing) = (Duration::ZERO, Duration::ZERO);
        let mut sampler = Sampler {
            live,
            schedule,
            merged,
            baseline,
            peak: LongPeak::default(),
            ops_before,
            started,
            unpaused,
            playing,
            taken: 0,
        };
        let usual_interval = (self.budget / INTERVALS).max(SHORTEST_INTERVAL);
        let mut next_audit = started;
        loop {
            let mut end = Instant::now() + usual_interval.min(started.elapsed().max(FIRST_INTERVAL));
            // A sliver of an interval at the end would have percentiles that mean nothing.
            let is_last = end + SHORTEST_INTERVAL / 2 >= deadline;
            if is_last {
                end = deadline.max(started + SHORTEST_INTERVAL / 2);
            }
            self.play_until(end, pool, auditor, &mut sampler, &mut next_audit)?;
            self.link.tell(&sampler.take(pool)?);
            if !self.has_memory() {
                auditor.audit(pool)?;
                return Err(Failure::OverTheLimit);
            } else if is_last || Instant::now() >= deadline {
                break;
            }
        }
        auditor.audit(pool)?;
        pool.leg(|_| Order::FreeAll, Overseer { budget: None, every: POLL_INTERVAL, go_on: &mut || true })?;
        auditor.audit(pool)?;
        self.stay_idle(self.plan.idle.min(self.budget / 2));
        Ok(Soaked { kept: Resident::read()?.now.saturating_sub(baseline), map: auditor.map.take() })
    }

    /// Plays and audits in turn, at least once.
    fn play_until(
        &self,
        end: Instant,
        pool: &mut ThreadPool<Soak>,
        auditor: &mut Auditor,
        sampler: &mut Sampler,
        next_audit: &mut Instant,
    ) -> Result<(), Failure> {
        loop {
            // The schedule stands still while the threads do, or each audit would count as a stall.
            sampler.schedule.inspect(|schedule| schedule.resume_at(sampler.unpaused));
            let budget =
                Some(end.min(*next_audit).saturating_duration_since(Instant::now()).max(SHORTEST_INTERVAL / 10));
            let overseer = Overseer { budget, every: POLL_INTERVAL, go_on: &mut || self.has_memory() };
            let leg = pool.play_to(|program| program.end, overseer)?;
            sampler.unpaused += leg.elapsed;
            sampler.playing += leg.elapsed - leg.idle;
            let paused = Instant::now();
            if paused >= *next_audit {
                auditor.audit(pool)?;
                *next_audit = Instant::now() + AUDIT_EVERY.max(10 * paused.elapsed());
            }
            if Instant::now() >= end || !self.has_memory() {
                return Ok(());
            }
        }
    }
}

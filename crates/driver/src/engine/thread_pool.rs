//! The threads of one pass, which run their programs a leg at a time.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_utils::{Backoff, CachePadded};

use super::channel::Halt;
use super::observer::Observer;
use super::signals::Signals;
use super::worker::{Tally, Worker};
use crate::fault::{Fault, FaultKind};
use crate::plan::{Plan, ThreadProgram};
use crate::system::link::{Failure, Link};
use crate::system::watch::StatusPage;

/// What a worker is told to do.
#[derive(Clone, Copy)]
pub(super) enum Order {
    PlayTo(u64),
    FreeAll,
}

/// For passes that leave their blocks to the end of the process, where freeing them proves nothing.
pub(super) fn play_only(order: Order, play: impl FnOnce(u64) -> Halt) -> Halt {
    match order {
        Order::PlayTo(limit) => play(limit),
        Order::FreeAll => Halt::Arrived,
    }
}

pub(super) type Play<'p, 'a, O> = dyn Fn(&mut Worker<'a, O>, Order) -> Halt + Sync + 'p;

struct Report {
    started: Instant,
    ended: Instant,
    outcome: Result<bool, Failure>,
    /// Only the first thread to stop has it.
    evenness: Option<f64>,
}

/// A stretch that all threads started together.
pub(super) struct Leg {
    /// From the first thread's start to the last one's end.
    pub(super) elapsed: Duration,
    /// The part of that time in which no thread of a replay had a call to make.
    pub(super) idle: Duration,
    /// Whether every thread reached its goal.
    pub(super) arrived: bool,
    /// When the first thread stopped: the progress of the least advanced thread, over that of the most advanced.
    pub(super) evenness: Option<f64>,
}

/// Looks in on a leg every so often, and says whether it should go on.
pub(super) struct Overseer<'o> {
    pub(super) budget: Option<Duration>,
    pub(super) every: Duration,
    pub(super) go_on: &'o mut dyn FnMut() -> bool,
}

pub(super) struct ThreadPool<'c, 'a, O: Observer> {
    plan: &'a Plan,
    shared: &'c Shared<'c, 'a, O>,
    orders: Vec<Sender<Order>>,
    reports: Receiver<Report>,
    /// Some threads did not stop after a fault, so their workers cannot be looked at.
    pub(super) stuck: bool,
}

/// The flags order nothing: the workers' state passes through their mutexes.
struct Shared<'c, 'a, O: Observer> {
    workers: Vec<CachePadded<Mutex<Worker<'a, O>>>>,
    play: &'c Play<'c, 'a, O>,
    link: &'c Link<'c>,
    signals: &'a Signals,
    at_the_line: AtomicUsize,
    faulted: AtomicBool,
    /// Each thread's position at the start of this leg, and whether any has stopped since.
    starts: Vec<AtomicU64>,
    has_stopped: AtomicBool,
}

impl<O: Observer> Shared<'_, '_, O> {
    /// Where each thread last said that it was.
    fn positions(&self) -> impl Iterator<Item = u64> {
        self.link.status_page.thread_slots().map(|status| status.position.load(Relaxed))
    }

    fn evenness(&self) -> Option<f64> {
        let progress = self.positions().zip(&self.starts).map(|(now, start)| now.saturating_sub(start.load(Relaxed)));
        let (least, most) = progress.fold((u64::MAX, 0), |(least, most), own| (least.min(own), most.max(own)));
        (most > 0).then(|| least as f64 / most as f64)
    }
}

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn play_catching_panics<'a, O: Observer>(
    play: &Play<'_, 'a, O>,
    worker: &mut Worker<'a, O>,
    order: Order,
    thread_slot: usize,
) -> Halt {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| play(worker, order))).unwrap_or_else(|_| {
        Halt::Fault(Box::new(Fault::new(FaultKind::Crash, format!("thread {thread_slot} panicked"))))
    })
}

/// Starts a thread for each program of `plan`, lets `lead` direct them, and joins them. A lone program is
/// run on the calling thread, since a process with one thread gets an allocator's paths for one thread.
pub(super) fn assemble<'a, O: Observer, T>(
    plan: &'a Plan,
    link: &Link,
    signals: &'a Signals,
    workers: Vec<Worker<'a, O>>,
    play: &Play<'_, 'a, O>,
    lead: impl FnOnce(&mut ThreadPool<'_, 'a, O>) -> Result<T, Failure>,
) -> Result<T, Failure> {
    let workers = workers.into_iter().map(|worker| Mutex::new(worker).into()).collect();
    let shared = &Shared {
        workers,
        play,
        link,
        signals,
        at_the_line: AtomicUsize::new(0),
        faulted: AtomicBool::new(false),
        starts: plan.programs.iter().map(|_| AtomicU64::new(0)).collect(),
        has_stopped: AtomicBool::new(false),
    };
    let (report, reports) = channel();
    let mut pool = ThreadPool { plan, shared, orders: Vec::new(), reports, stuck: false };
    let lead = |pool: &mut ThreadPool<'_, 'a, O>| {
        lead(pool).map_err(|failure| match failure {
            Failure::Fault(fault) => link.give_up(fault),
            other => other,
        })
    };
    // A scope takes a block from malloc and keeps it, which a bounded library would then lack.
    if !plan.has_threads() {
        return lead(&mut pool);
    }
    thread::scope(move |scope| {
        let mut threads = Vec::new();
        for thread_slot in 0..plan.programs.len() {
            let (order, orders) = channel();
            let pool_thread = PoolThread { thread_slot, shared, orders, report: report.clone(), unfinished: None };
            threads.push(thread::Builder::new().spawn_scoped(scope, move || pool_thread.run(plan.respawns))?);
            pool.orders.push(order);
        }
        let outcome = lead(&mut pool);
        drop(pool);
        // A scope alone does not wait for thread-local destructors, in which caches are flushed.
        threads.into_iter().for_each(|thread| _ = thread.join());
        outcome
    })
}

/// One thread's end of the thread pool.
struct PoolThread<'c, 'a, O: Observer> {
    thread_slot: usize,
    shared: &'c Shared<'c, 'a, O>,
    orders: Receiver<Order>,
    report: Sender<Report>,
    /// The leg that the last thread in this thread slot left to the next, and when it began.
    unfinished: Option<(Order, Instant)>,
}

impl<O: Observer> PoolThread<'_, '_, O> {
    fn run(mut self, respawns: bool) {
        if !respawns {
            return self.obey();
        }
        // Each tenant has fully exited before the next one frees its blocks.
        loop {
            let tenant = thread::scope(|scope| {
                thread::Builder::new().spawn_scoped(scope, || self.obey()).map(|tenant| _ = tenant.join())
            });
            if let Err(error) = tenant {
                let leg = self.unfinished.take().or_else(|| self.next_leg());
                return leg
                    .into_iter()
                    .for_each(|(_, started)| self.finish(started, Err(std::io::Error::from(error.kind()).into())));
            }
            if self.unfinished.is_none() {
                return;
            }
        }
    }

    /// Waits for an order, and then for the other threads.
    fn next_leg(&self) -> Option<(Order, Instant)> {
        let order = self.orders.recv().ok()?;
        let threads = self.shared.workers.len();
        if threads > 1 {
            crate::system::spread(self.thread_slot);
        }
        self.shared.at_the_line.fetch_add(1, Relaxed);
        let backoff = Backoff::new();
        while self.shared.at_the_line.load(Relaxed) < threads {
            backoff.snooze();
        }
        Some((order, Instant::now()))
    }

    fn obey(&mut self) {
        StatusPage::enter_thread_slot(self.thread_slot);
        while let Some((order, started)) = self.unfinished.take().or_else(|| self.next_leg()) {
            let halt = play_catching_panics(
                self.shared.play,
                &mut lock(&self.shared.workers[self.thread_slot]),
                order,
                self.thread_slot,
            );
            let outcome = match halt {
                Halt::Arrived => Ok(true),
                Halt::Paused => Ok(false),
                Halt::Respawn => return self.unfinished = Some((order, started)),
                // Later faults may be no more than effects of the first.
                Halt::Fault(_) if self.shared.faulted.swap(true, Relaxed) => Ok(false),
                Halt::Fault(fault) => {
                    self.shared.signals.pause();
                    self.shared.link.report(&fault);
                    Err(Failure::Fault(*fault))
                }
            };
            self.finish(started, outcome);
        }
    }

    fn finish(&self, started: Instant, outcome: Result<bool, Failure>) {
        let ended = Instant::now();
        let evenness = if self.shared.has_stopped.swap(true, Relaxed) { None } else { self.shared.evenness() };
        _ = self.report.send(Report { started, ended, outcome, evenness });
    }
}

impl<'a, O: Observer> ThreadPool<'_, 'a, O> {
    /// Plays each thread up to its `goal`, unless the overseer stops it first.
    pub(super) fn play_to(&mut self, goal: impl Fn(&ThreadProgram) -> u64, overseer: Overseer) -> Result<Leg, Failure> {
        self.leg(|thread_slot| Order::PlayTo(goal(thread_slot)), overseer)
    }

    pub(super) fn leg(&mut self, order: impl Fn(&ThreadProgram) -> Order, overseer: Overseer) -> Result<Leg, Failure> {
        const GRACE_AFTER_A_FAULT: Duration = Duration::from_millis(500);
        let Shared { signals, at_the_line, link, .. } = self.shared;
        signals.resume();
        if self.orders.is_empty() {
            return self.leg_on_this_thread(order(&self.plan.programs[0]), overseer);
        }
        at_the_line.store(0, Relaxed);
        self.shared.has_stopped.store(false, Relaxed);
        self.shared.starts.iter().zip(self.shared.positions()).for_each(|(start, now)| start.store(now, Relaxed));
        self.orders
            .iter()
            .zip(&self.plan.programs)
            .for_each(|(sender, thread_slot)| _ = sender.send(order(thread_slot)));

        let mut deadline = overseer.budget.map(|budget| Instant::now() + budget);
        let (mut span, mut arrived, mut failure) = (None::<(Instant, Instant)>, true, None);
        let mut waiting = self.orders.len();
        let mut evenness = None;
        while waiting > 0 {
            let left = deadline.map_or(Duration::MAX, |deadline| deadline.saturating_duration_since(Instant::now()));
            let wait = if failure.is_some() { GRACE_AFTER_A_FAULT } else { overseer.every.min(left) };
            match self.reports.recv_timeout(wait) {
                Ok(Report { started, ended, outcome, evenness: at_its_end }) => {
                    evenness = evenness.or(at_its_end);
                    waiting -= 1;
                    span = Some(span.map_or((started, ended), |(first, last)| (first.min(started), last.max(ended))));
                    arrived &= matches!(outcome, Ok(true));
                    if let Err(failed) = outcome {
                        signals.pause();
                        failure.get_or_insert(failed);
                    }
                }
                Err(RecvTimeoutError::Timeout) if failure.is_none() => {
                    // The budget is for playing, so it starts again while threads are still gathering.
                    if at_the_line.load(Relaxed) < self.orders.len() {
                        deadline = overseer.budget.map(|budget| Instant::now() + budget);
                    } else if left <= wait || !(overseer.go_on)() {
                        signals.pause();
                        deadline = None;
                    }
                }
                Err(_) => break,
            }
        }
        self.stuck = waiting > 0;
        link.status_page.beat();
        let elapsed = span.map_or(Duration::ZERO, |(first, last)| last - first);
        let idle = signals.activity().map_or(Duration::ZERO, |activity| elapsed.saturating_sub(activity.take()));
        failure.map_or(Ok(Leg { elapsed, idle, arrived, evenness }), Err)
    }

    /// Plays in stretches of about a millisecond, and lets the overseer look in between them.
    fn leg_on_this_thread(&mut self, order: Order, overseer: Overseer) -> Result<Leg, Failure> {
        const STRETCH: Duration = Duration::from_millis(1);
        let Shared { workers, play, link, .. } = self.shared;
        let worker = &mut *lock(&workers[0]);
        StatusPage::enter_thread_slot(0);
        link.status_page.beat();
        let mut elapsed = Duration::ZERO;
        let mut looked = Duration::ZERO;
        let mut ops = 1;
        loop {
            let (part, is_last) = match order {
                Order::PlayTo(goal) => {
                    let limit = worker.position().saturating_add(ops);
                    (Order::PlayTo(goal.min(limit)), limit >= goal)
                }
                Order::FreeAll => (order, true),
            };
            let started = Instant::now();
            let halt = play_catching_panics(*play, worker, part, 0);
            let took = started.elapsed();
            elapsed += took;
            if let Halt::Fault(fault) = halt {
                link.report(&fault);
                return Err(Failure::Fault(*fault));
            }
            ops = if took < STRETCH { 2 * ops } else { ops.div_ceil(2) };
            let is_due = elapsed - looked >= overseer.every;
            if is_due {
                looked = elapsed;
            }
            if is_last || overseer.budget.is_some_and(|budget| elapsed >= budget) || (is_due && !(overseer.go_on)()) {
                return Ok(Leg { elapsed, idle: Duration::ZERO, arrived: is_last, evenness: None });
            }
        }
    }

    /// Each worker in turn. Call it between legs.
    pub(super) fn each_worker(&self, mut visit: impl FnMut(&mut Worker<'a, O>)) {
        self.shared.workers.iter().for_each(|worker| visit(&mut lock(worker)));
    }

    /// The position of the thread that is furthest on.
    pub(super) fn furthest(&self) -> u64 {
        self.shared.workers.iter().map(|worker| lock(worker).position()).max().unwrap_or(0)
    }

    pub(super) fn tally(&self) -> Tally {
        let mut sum = Tally::default();
        self.each_worker(|worker| {
            sum.calls += worker.tally().calls;
            sum.failed += worker.tally().failed;
        });
        sum
    }
}

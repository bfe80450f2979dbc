//! The passes over a shared heap, with a process for each thread of the plan, which may be killed and replaced.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use heapquake_alloc::{Heap, SharedHeap};
use serde::{Deserialize, Serialize};

use super::handoff::{Handoff, Route};
use super::shared_time::{SharedHistograms, SharedTime};
use crate::engine::channel::Halt;
use crate::engine::count::Count;
use crate::engine::live::LiveTotal;
use crate::engine::observer::Observer;
use crate::engine::passes::{Latencies, Pass, Throughput};
use crate::engine::rules::{Rules, Terms};
use crate::engine::signals::Signals;
use crate::engine::verify::Verify;
use crate::engine::worker::Worker;
use crate::fault::{Fault, FaultKind};
use crate::plan::ThreadProgram;
use crate::random::Random;
use crate::subject::rust::{RustSubject, USUAL_ALIGN};
use crate::subject::{Calls, Contract};
use crate::system::child::{Child, exit_child};
use crate::system::link::Failure;
use crate::system::watch::{Shareable, Watch};

/// A worker publishes its counts after this many ops, so that a kill loses few.
const STINT: u64 = 256;
const POLL_INTERVAL: Duration = Duration::from_millis(1);
/// While verifying, the structure is checked this often.
const AUDIT_EVERY: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Mode {
    Verify,
    Count,
    Time,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Orders {
    pub(crate) mode: Mode,
    pub(crate) kill_every: Option<Duration>,
    /// The pass ends at about this many ops, or else at the budget.
    pub(crate) ops: Option<u64>,
    pub(crate) seed: u64,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct ProcessReport {
    pub(crate) throughput: Throughput,
    pub(crate) latencies: Latencies,
    pub(crate) kills: u64,
    pub(crate) recoveries: u64,
    pub(crate) hand_offs: u64,
}

/// What the processes that run one program, one after another, leave for their supervisor.
struct WorkerStatus {
    calls: AtomicU64,
    failed: AtomicU64,
    live_bytes: AtomicU64,
    stop: AtomicBool,
    /// The worker has put a fault on record.
    faulted: AtomicBool,
    histograms: SharedHistograms,
}

// SAFETY: a status holds only atomics.
unsafe impl Shareable for WorkerStatus {}

fn unable(error: impl ToString) -> Failure {
    Failure::Unable(format!("no shared heap: {}", error.to_string()))
}

fn subject(heap: &SharedHeap) -> impl Calls {
    RustSubject { allocator: heap, natural: USUAL_ALIGN, inspect: |_| None, region: None }
}

impl Pass<'_> {
    /// The plan must be endless, and no thread may have more than one channel each way.
    pub(crate) fn in_processes(&self, orders: Orders) -> Result<ProcessReport, Failure> {
        let heap = SharedHeap::anonymous(self.heap_size as usize).map_err(unable)?;
        let capacity = heap.usage().largest_free as u64 - 8;
        let statuses =
            self.plan.programs.iter().map(|_| Watch::<WorkerStatus>::new()).collect::<Result<Vec<_>, _>>()?;
        let sum = |count: fn(&WorkerStatus) -> &AtomicU64| {
            statuses.iter().map(|worker_status| count(worker_status).load(Relaxed)).sum::<u64>()
        };
        let route = |(channel, &capacity)| Route::new(&heap, channel, capacity, orders.mode == Mode::Verify);
        let routes = self.plan.channels.iter().enumerate().map(route).collect::<Result<Vec<_>, _>>().map_err(unable)?;
        let start = |thread_slot: usize| {
            Child::start(self.link.status_page, || {
                self.work(&heap, thread_slot, &statuses[thread_slot], &routes, orders.mode)
            })
        };
        let mut workers = (0..statuses.len()).map(start).collect::<Result<Vec<_>, _>>()?;

        let (mut random, mut kills, mut peak_live) = (Random::new(orders.seed, 0), 0, 0);
        let (started, mut audited) = (Instant::now(), Instant::now());
        while started.elapsed() < self.budget
            && orders.ops.is_none_or(|ops| sum(|worker_status| &worker_status.calls) < ops)
        {
            let next_kill =
                orders.kill_every.map(|every| every.saturating_mul(kills + 1).saturating_sub(started.elapsed()));
            std::thread::sleep(
                next_kill.map_or(POLL_INTERVAL, |left| left.clamp(POLL_INTERVAL / 4, 10 * POLL_INTERVAL)),
            );
            let queued: u64 = routes.iter().map(Route::bytes_under_way).sum();
            peak_live = peak_live.max(sum(|worker_status| &worker_status.live_bytes) + queued);
            if next_kill.is_some_and(|left| left <= 10 * POLL_INTERVAL) {
                let thread_slot = random.below(statuses.len() as u64) as usize;
                let status = workers[thread_slot].kill()?;
                self.judge(
                    &statuses[thread_slot],
                    &workers[thread_slot],
                    status.terminating_signal() == Some(libc::SIGKILL),
                )?;
                kills += 1;
                statuses[thread_slot].live_bytes.store(0, Relaxed);
                reclaim(&heap, &self.plan.programs[thread_slot], &routes);
                workers[thread_slot] = start(thread_slot)?;
            }
            if orders.mode == Mode::Verify && audited.elapsed() > AUDIT_EVERY {
                self_check(&heap)?;
                audited = Instant::now();
            }
            if statuses.iter().any(|worker_status| worker_status.faulted.load(Relaxed)) {
                exit_child();
            }
        }
        let (ops, failed, seconds) = (
            sum(|worker_status| &worker_status.calls),
            sum(|worker_status| &worker_status.failed),
            started.elapsed().as_secs_f64(),
        );

        // The survivors check and free their blocks, and then nothing may be left.
        statuses.iter().for_each(|worker_status| worker_status.stop.store(true, Relaxed));
        for (worker_status, worker) in statuses.iter().zip(&mut workers) {
            let status = worker.wait()?;
            self.judge(worker_status, worker, status.exit_status() == Some(0))?;
        }
        self_check(&heap)?;
        let hand_offs = routes.iter().map(Route::delivered).sum();
        routes.iter().try_for_each(|route| route.drain(&heap)).map_err(|fault| *fault)?;
        let left = heap.usage().blocks;
        if left > 0 || !subject(&heap).serves(capacity) {
            let message = format!("after {kills} kills, with everything freed or reclaimed, {left} blocks are left");
            return Err(Fault::new(FaultKind::LostCapacity, message).into());
        }
        let peak_resident = crate::system::resident::bytes_within(heap.span());
        let histograms = SharedHistograms::merged(statuses.iter().map(|worker_status| &worker_status.histograms));
        let throughput = Throughput {
            laps: 1.0,
            evenness: None,
            ops,
            failed,
            seconds,
            idle_seconds: 0.0,
            complete: orders.ops.is_none_or(|wanted| ops >= wanted),
            usage: None,
        };
        let latencies = Latencies {
            seconds: throughput.seconds,
            histograms,
            complete: throughput.complete,
            achieved_rate: throughput.ops_per_second(),
            peak_live,
            peak_resident,
        };
        Ok(ProcessReport { throughput, latencies, kills: kills.into(), recoveries: heap.recoveries(), hand_offs })
    }

    /// Looks at a worker that has ended.
    fn judge(&self, worker_status: &WorkerStatus, worker: &Child, as_expected: bool) -> Result<(), Failure> {
        if worker_status.faulted.load(Relaxed) {
            exit_child();
        }
        let message = || format!("a worker's process ended by itself: {}", worker.last_words());
        if as_expected { Ok(()) } else { Err(Fault::new(FaultKind::Crash, message()).into()) }
    }

    /// The whole life of a worker's process.
    fn work(
        &self,
        supervisors: &SharedHeap,
        thread_slot: usize,
        worker_status: &WorkerStatus,
        routes: &[Route],
        mode: Mode,
    ) {
        let outcome = supervisors.reopen().map_err(unable).and_then(|heap| {
            let (live, status_page) = (&LiveTotal::default(), self.link.status_page);
            let terms = &Terms::new(Contract::Rust { natural: USUAL_ALIGN });
            let rules =
                &Rules { bounds: Some(heap.span()), ..Rules::new(terms, None, self.plan.programs.len(), status_page) };
            let handoff = Handoff::new(&heap, &self.plan.programs[thread_slot], routes, &worker_status.stop);
            match mode {
                Mode::Verify => self.play(
                    &heap,
                    thread_slot,
                    worker_status,
                    handoff,
                    live,
                    Verify::new(rules, thread_slot, live, None),
                ),
                Mode::Count => self.play(&heap, thread_slot, worker_status, handoff, live, Count(self.plan.touch)),
                Mode::Time => self.play(
                    &heap,
                    thread_slot,
                    worker_status,
                    handoff,
                    live,
                    SharedTime::new(&worker_status.histograms, live, self.plan.touch),
                ),
            }
        });
        if let Err(failure) = outcome {
            self.link.answer::<()>(&Err(failure));
            worker_status.faulted.store(true, Relaxed);
        }
    }

    fn play<O: Observer>(
        &self,
        heap: &SharedHeap,
        thread_slot: usize,
        worker_status: &WorkerStatus,
        handoff: Handoff,
        live: &LiveTotal,
        observer: O,
    ) -> Result<(), Failure> {
        let (signals, subject) = (Signals::new(self.plan), subject(heap));
        let mut worker = Worker::new(self.plan, thread_slot, handoff, &signals, self.link.status_page, observer);
        loop {
            let (before, stopping) = (worker.tally(), worker_status.stop.load(Relaxed));
            match if stopping { worker.free_all(&subject) } else { worker.play(&subject, worker.position() + STINT) } {
                Halt::Fault(fault) => return Err(Failure::Fault(*fault)),
                _ if stopping => return Ok(()),
                _ => {}
            }
            worker_status.calls.fetch_add(worker.tally().calls - before.calls, Relaxed);
            worker_status.failed.fetch_add(worker.tally().failed - before.failed, Relaxed);
            worker_status.live_bytes.store(live.now(), Relaxed);
        }
    }
}

/// Accounts for the blocks of the worker that was just killed in `thread_slot`, and frees them.
fn reclaim(heap: &SharedHeap, program: &ThreadProgram, routes: &[Route]) {
    for dead in heap.dead_participants() {
        if !routes.is_empty() {
            let blocks = heap.blocks_of(dead);
            program.outgoing.iter().for_each(|&channel| routes[channel].settle_with_dead_sender(&blocks));
            program.incoming.iter().for_each(|&channel| routes[channel].settle_with_dead_receiver(&blocks));
        }
        // SAFETY: a worker shares the blocks that it holds with no one.
        unsafe { heap.reclaim(dead) };
    }
}

fn self_check(heap: &SharedHeap) -> Result<(), Fault> {
    heap.verify().map_err(|found| Fault::new(FaultKind::SelfCheck, found.to_string()))
}

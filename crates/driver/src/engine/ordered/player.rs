//! Passing the turn from thread to thread, so that one runs at a time.
//!
//! Whoever has the turn asks the policy for the next move, and wakes the thread that it names. The
//! thread that calls `run` is the *spawner*: it creates and joins the others, and plays nothing
//! itself unless the script has only one thread. Nothing here allocates once the play has begun, since
//! the heap under test may be the driver's own, with a preempted thread inside it.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use rustix::thread::gettid;

use super::calls::{CheckedCalls, Context};
use super::points::Point;
use super::policy::Policy;
use super::probes::{Concern, Probes};
use super::slots::ThreadSlot;
use super::steps::Step;
use super::thread_table::{Move, ThreadTable};
use super::threads::{self, Handle, ThreadBody};
use super::turn::Turn;
use crate::code::Probe;
use crate::code::breakpoints::{
    IS_NEW_THREAD_PREEMPTIBLE, NEW_THREAD, PREEMPTIBLE, Scheduler, this_thread, with_scheduler,
};
use crate::code::exchange::Registers;
use crate::engine::passes::Verified;
use crate::engine::thread_pool::lock;
use crate::event::Action;
use crate::fault::{Fault, FaultKind};
use crate::system::clock::thread_time;
use crate::system::link::Failure;
use crate::system::watch::StatusPage;

thread_local!(static OWN_SLOT: Cell<Option<ThreadSlot>> = const { Cell::new(None) });

pub(super) struct Player<'p> {
    context: Context<'p>,
    calls: CheckedCalls<'p>,
    state: Mutex<State<'p>>,
    turn: Turn,
    /// The spawner's place in `turn`, which follows those of the threads that it starts.
    spawners_slot: ThreadSlot,
    spawner: usize,
    /// The spawner is inside `pthread_create`, which may be the allocator's own.
    is_creating: AtomicBool,
    /// The address of the handle that threads are started with.
    handle: AtomicUsize,
}

struct State<'p> {
    policy: Box<dyn Policy + 'p>,
    table: ThreadTable,
    /// For each thread slot, its thread's `pthread_t` and its id.
    threads: Vec<(usize, i32)>,
    /// Threads that have ended, and are not yet joined.
    ended: Vec<usize>,
    /// How many threads have taken a thread slot.
    starts: u64,
    turn: u64,
    probes: Probes,
    holds: u64,
    failure: Option<Failure>,
    phase: Phase,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Playing,
    /// The threads that are left exit, one after another.
    Closing,
    BetweenRounds,
    Over,
}

impl<'p> Player<'p> {
    /// The player has room for that many threads and blocks at once.
    pub(super) fn new(context: Context<'p>, policy: Box<dyn Policy + 'p>, thread_slots: usize, slots: usize) -> Self {
        let state = State {
            policy,
            table: ThreadTable::new(thread_slots),
            threads: vec![(0, 0); thread_slots],
            ended: Vec::with_capacity(thread_slots),
            starts: 0,
            turn: 0,
            probes: Probes::default(),
            holds: 0,
            failure: None,
            phase: Phase::BetweenRounds,
        };
        Self {
            context,
            calls: CheckedCalls::new(context, slots),
            state: Mutex::new(state),
            turn: Turn::new(thread_slots + 1, (!context.source.has_threads()).then_some(ThreadSlot(thread_slots))),
            spawners_slot: ThreadSlot(thread_slots),
            spawner: this_thread(),
            is_creating: AtomicBool::new(false),
            handle: AtomicUsize::new(0),
        }
    }

    /// Lets `lead` run rounds beside a thread that runs `monitor`, and then ends every thread.
    pub(super) fn run(
        &self,
        monitor: &dyn ThreadBody,
        lead: impl FnOnce(&Self) -> Result<Verified, Failure>,
    ) -> Result<Verified, Failure> {
        let (player, context) = (self, self.context);
        let lead = || lead(player).map_err(|failure| player.give_up(failure));
        if !context.source.has_threads() {
            StatusPage::enter_thread_slot(0);
            return lead();
        }
        if context.link.is_in_a_child() {
            crate::system::stay_on_this_core();
        }
        let handle = Handle::new(player)?;
        let monitor = Handle::new(monitor)?;
        let mut monitor_thread = 0;
        player.handle.store(std::ptr::from_ref(&handle).expose_provenance(), Relaxed);
        let play = || {
            // A heap's own self-check may panic, and the threads must be joined even then.
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(lead))
                .unwrap_or_else(|_| Err(Fault::new(FaultKind::Crash, "the heap panicked").into()));
            let closed = player.spawn_on_demand(Phase::Closing);
            player.join_ended_threads();
            lock(&player.state).phase = Phase::Over;
            outcome.and_then(|verified| closed.map(|()| verified))
        };
        // SAFETY: `play` joins every thread of `handle`, and the monitor is joined here.
        unsafe {
            monitor.spawn(&mut monitor_thread)?;
            // An allocator's wrapper may take its locks in the new thread, so none is preempted before the monitor
            // runs.
            player.turn.wait_for(self.spawners_slot);
            let outcome = if context.source.preempts() { with_scheduler(player, play) } else { play() };
            threads::join(monitor_thread);
            outcome
        }
    }

    /// Returns the calls made so far.
    pub(super) fn play_round(&self) -> Result<u64, Failure> {
        if self.context.source.has_threads() {
            self.spawn_on_demand(Phase::Playing)?;
        } else {
            self.play_alone()?;
        }
        self.calls.end_round()
    }

    pub(super) fn use_control(&self, yes: bool) -> bool {
        lock(&self.state).policy.use_control(yes)
    }

    pub(super) fn tally(&self) -> Verified {
        Verified { holds: lock(&self.state).holds, ..self.calls.tally() }
    }

    fn play_alone(&self) -> Result<(), Failure> {
        let State { policy, table, .. } = &mut *lock(&self.state);
        let thread = gettid().as_raw_pid();
        while let Some(Move::Begin(step)) = policy.next(table) {
            self.show(step);
            self.calls.make(step, thread, table.is_short_of_memory, true, &|| ())?;
        }
        Ok(())
    }

    /// Ends a child at a fault, without waiting for threads that a damaged heap may have caught.
    fn give_up(&self, failure: Failure) -> Failure {
        match failure {
            Failure::Fault(fault) => self.context.link.give_up(fault),
            other => other,
        }
    }

    /// Starts threads on demand, until the policy has no more moves.
    fn spawn_on_demand(&self, phase: Phase) -> Result<(), Failure> {
        let mut state = lock(&self.state);
        state.phase = phase;
        self.pass_the_turn(state);
        loop {
            self.turn.wait_for(self.spawners_slot);
            let mut state = lock(&self.state);
            if state.phase == Phase::BetweenRounds {
                return state.failure.take().map_or(Ok(()), Err);
            }
            drop(state);
            self.create_thread();
        }
    }

    fn join_ended_threads(&self) {
        while let Some(thread) = { lock(&self.state).ended.pop() } {
            PREEMPTIBLE.store(self.spawner, SeqCst);
            // SAFETY: each thread is put on that list once.
            unsafe { threads::join(thread as libc::pthread_t) };
            PREEMPTIBLE.store(0, SeqCst);
        }
    }

    /// The turn passes to the new thread. It is preemptible from its first instruction, so that it can be
    /// held in an allocator's wrapper around `pthread_create`.
    fn create_thread(&self) {
        self.join_ended_threads();
        let starts = lock(&self.state).starts;
        self.is_creating.store(true, SeqCst);
        NEW_THREAD.store(0, SeqCst);
        IS_NEW_THREAD_PREEMPTIBLE.store(self.context.source.preempts(), SeqCst);
        PREEMPTIBLE.store(self.spawner, SeqCst);
        let handle = std::ptr::with_exposed_provenance::<Handle>(self.handle.load(Relaxed));
        // SAFETY: `run` keeps the handle until every thread is joined, and a `pthread_t` is a word.
        let created = unsafe { (*handle).spawn(NEW_THREAD.as_ptr().cast()) };
        _ = PREEMPTIBLE.compare_exchange(self.spawner, 0, SeqCst, SeqCst);
        if let Err(error) = created {
            IS_NEW_THREAD_PREEMPTIBLE.store(false, SeqCst);
            self.is_creating.store(false, SeqCst);
            let mut state = lock(&self.state);
            if let Some(thread_slot) = state.table.starting.take() {
                state.table.finish(thread_slot);
                state.table.thread_slots[thread_slot].is_occupied = false;
            }
            state.failure = Some(error.into());
            return self.pass_the_turn(state);
        }
        // The new thread may have taken its thread slot already, and the turn may even have come back since.
        let state = lock(&self.state);
        if state.starts == starts {
            self.turn.give_up(self.spawners_slot);
        }
        self.is_creating.store(false, SeqCst);
    }

    /// The calling thread's slot. A new thread takes the one that is being started.
    fn own_slot(&self) -> ThreadSlot {
        if this_thread() == self.spawner {
            return self.spawners_slot;
        } else if let Some(thread_slot) = OWN_SLOT.get() {
            return thread_slot;
        }
        // A wrapper may keep the spawner until this thread has got further, so the wait has an end.
        let deadline = Instant::now() + Duration::from_millis(200);
        while self.is_creating.load(SeqCst) && Instant::now() < deadline {
            std::thread::yield_now();
        }
        let mut state = lock(&self.state);
        let thread_slot = state.table.starting.take().expect("a thread is created only for a seat");
        state.starts += 1;
        state.threads[thread_slot] = (this_thread(), gettid().as_raw_pid());
        OWN_SLOT.set(Some(thread_slot));
        StatusPage::enter_thread_slot(self.calls.status_slot(thread_slot));
        // The turn is elsewhere only if no thread is scheduled any more.
        if state.table.current == Some(thread_slot) {
            self.turn.give_to(thread_slot);
        }
        thread_slot
    }

    fn show(&self, step: Step) {
        self.context.link.status_page.operation.store(step.operation + 1, Relaxed);
    }

    fn next_move(state: &mut State) -> Option<Move> {
        if state.phase == Phase::Playing && state.failure.is_none() {
            return state.policy.next(&mut state.table);
        }
        let leaving = state
            .table
            .thread_slots
            .iter()
            .position(|thread_slot| thread_slot.is_occupied)
            .filter(|_| state.phase == Phase::Closing);
        state
            .table
            .wind_down()
            .or(leaving
                .map(|thread_slot| Move::Begin(Step::new(ThreadSlot(thread_slot), Action::Exit, usize::MAX - 1))))
    }

    /// The caller has the turn, and gives it up.
    fn pass_the_turn(&self, mut state: MutexGuard<State>) {
        if state.table.unfinished.is_empty() {
            self.turn.end_release();
        }
        let chosen = Self::next_move(&mut state);
        state.turn += 1;
        state.probes = Probes::default();
        state.table.current =
            chosen.map(|(Move::Begin(Step { thread_slot, .. }) | Move::Resume(thread_slot))| thread_slot);
        if let Some(Move::Begin(step)) = chosen {
            state.table.begin(step);
        }
        let next = match state.table.current {
            Some(thread_slot) => {
                if let Some(step) = state.table.thread_slots[thread_slot].step {
                    self.show(step);
                }
                if state.table.starting == Some(thread_slot) { self.spawners_slot } else { thread_slot }
            }
            None => {
                state.phase = Phase::BetweenRounds;
                self.spawners_slot
            }
        };
        if state.table.is_deadlocked() {
            self.release_all();
        }
        // The turn changes under the lock, because the monitor may pass it on at any moment after.
        let has_changed = self.turn.give_to(next);
        drop(state);
        if has_changed {
            self.turn.wake(next);
        }
    }

    /// Lets every preempted thread go on, when the one that has the turn cannot be helped otherwise. No thread is
    /// preempted again until all have finished their operations, so a real deadlock lasts.
    pub(super) fn release_all(&self) {
        self.turn.release_all();
    }

    /// Keeps a thread inside the allocator until it is resumed.
    fn park(&self, thread_slot: ThreadSlot, state: MutexGuard<State>) {
        self.pass_the_turn(state);
        self.turn.wait_for_or_release(thread_slot);
        self.calls.note_resumption(thread_slot);
    }

    /// Plays this thread slot's operations, until one has the thread return to the C library.
    fn serve(&self, thread_slot: ThreadSlot) {
        loop {
            let mut state = lock(&self.state);
            state.table.finish(thread_slot);
            self.pass_the_turn(state);
            self.turn.wait_for(thread_slot);
            let state = lock(&self.state);
            let Some(step) = state.table.thread_slots[thread_slot].step else { return };
            let ((_, thread), table) = (state.threads[thread_slot], &state.table);
            let is_short_of_memory = table.is_short_of_memory;
            let is_alone = table.unfinished.len() == 1;
            drop(state);
            match step.action {
                Action::Exit | Action::Destructor(0) => return,
                Action::Destructor(_) => return threads::watch_key_destructors(),
                _ => {}
            }
            let made = self.calls.make(step, thread, is_short_of_memory, is_alone, &|| self.turn.wait_for(thread_slot));
            if let Err(failure) = made {
                lock(&self.state).failure = Some(self.give_up(failure));
            }
        }
    }

    /// Runs `work` between two stretches of the C library's code, in which an allocator's may run.
    fn between_library_calls(&self, work: impl FnOnce(ThreadSlot, Option<Step>)) {
        if OWN_SLOT.get().is_none() {
            IS_NEW_THREAD_PREEMPTIBLE.store(false, SeqCst);
        }
        _ = PREEMPTIBLE.compare_exchange(this_thread(), 0, SeqCst, SeqCst);
        let thread_slot = self.own_slot();
        self.turn.wait_for(thread_slot);
        PREEMPTIBLE.store(0, SeqCst);
        let step = lock(&self.state).table.thread_slots[thread_slot].step;
        work(thread_slot, step);
        self.calls.note_resumption(thread_slot);
        PREEMPTIBLE.store(this_thread(), SeqCst);
    }

    /// The monitor gives the spawner its first turn.
    pub(super) fn note_start_of_monitor(&self) {
        self.turn.give_to(self.spawners_slot);
        self.turn.wake(self.spawners_slot);
    }

    /// The turn's number, its thread's id, and what to watch for. `None` once the play is over.
    pub(super) fn running(&self) -> Option<(u64, i32, Concern)> {
        let state = lock(&self.state);
        let may_wait = state.table.unfinished.len() > 1 && !self.turn.is_released();
        let step = state.table.current.and_then(|thread_slot| state.table.thread_slots[thread_slot].step);
        let concern = match step.map(|step| step.action) {
            Some(Action::Exit) => Concern::Ending { may_wait },
            Some(_) if may_wait => Concern::Waiting,
            _ => Concern::None,
        };
        (state.phase != Phase::Over)
            .then(|| (state.turn, step.map_or(0, |step| state.threads[step.thread_slot].1), concern))
    }

    /// The monitor takes the turn of a thread that has ended.
    pub(super) fn note_end_of_thread(&self, turn: u64) {
        let mut state = lock(&self.state);
        let Some(thread_slot) = state.table.current.filter(|_| state.turn == turn) else { return };
        PREEMPTIBLE.store(0, SeqCst);
        state.table.finish(thread_slot);
        state.table.thread_slots[thread_slot].is_occupied = false;
        let (thread, _) = state.threads[thread_slot];
        state.ended.push(thread);
        self.context.link.status_page.beat();
        self.pass_the_turn(state);
    }
}

impl ThreadBody for Player<'_> {
    fn run(&self) {
        self.between_library_calls(|thread_slot, start| {
            if start.is_some_and(|start| start.needs_thread_local) {
                // The C library allocates here, so the thread may have to wait for one that is preempted.
                PREEMPTIBLE.store(this_thread(), SeqCst);
                threads::watch_thread_local_destructors();
                PREEMPTIBLE.store(0, SeqCst);
                self.turn.wait_for(thread_slot);
            }
            self.serve(thread_slot);
        });
    }

    fn on_destructor(&self, round: u8) {
        self.between_library_calls(|thread_slot, step| match step.map(|step| step.action) {
            Some(Action::Destructor(wanted)) if round >= wanted => self.serve(thread_slot),
            Some(Action::Destructor(_)) => threads::watch_key_destructors(),
            _ => {}
        });
    }
}

impl Scheduler for Player<'_> {
    fn on_breakpoint(&self, offset: u32, registers: &Registers) {
        if this_thread() == self.spawner || self.turn.is_released() {
            return;
        }
        let thread_slot = self.own_slot();
        let mut guard = lock(&self.state);
        let state = &mut *guard;
        let point = Point::at_breakpoint(offset, registers, self.context.source.exchanges());
        if state.phase == Phase::Playing && state.policy.preempts(&state.table, thread_slot, point) {
            state.holds += 1;
            state.table.note_progress();
            self.park(thread_slot, guard);
        }
    }

    fn on_probe(&self, probe: Probe) {
        // Once the new thread exists, the turn is its own.
        let has_handed_over =
            this_thread() == self.spawner && self.is_creating.load(SeqCst) && NEW_THREAD.load(SeqCst) != 0;
        if has_handed_over || self.turn.is_released() {
            return;
        }
        let (thread_slot, now) = (self.own_slot(), thread_time());
        let mut state = lock(&self.state);
        let is_stuck = state.probes.show_no_progress(probe, now);
        if let Some(current) = state.table.current.filter(|_| state.table.unfinished.len() > 1)
            && is_stuck
        {
            state.table.thread_slots[current].is_blocked = true;
            self.park(thread_slot, state);
        }
    }
}

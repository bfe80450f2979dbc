//! Telling the caller how far a comparison is.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use crate::cell::Cell;
use crate::host::Host;
use crate::results::{Interval, Run};
use crate::settings::Progress;

/// During a long pass the caller is told this often. Any more would take time from the workers.
const TICK: Duration = Duration::from_millis(500);

/// Counts passes. It is shared, so that it can be told of a pass that is still running.
pub(super) struct Reporter<'r>(RefCell<State<'r>>);

struct State<'r> {
    tell: &'r mut dyn FnMut(Progress),
    total: usize,
    /// The passes before those that are running, and the number of those.
    done: usize,
    running: usize,
    on: String,
    /// How long the running passes take together, if they last for a time.
    length: Option<Duration>,
    /// How long all passes should take, where that decides how many there are.
    expected: Option<Duration>,
    first_started: Instant,
    started: Instant,
    told: Instant,
}

impl State<'_> {
    fn tell(&mut self) {
        let elapsed = self.started.elapsed();
        let share = self.length.map_or(0.0, |length| elapsed.div_duration_f64(length).min(1.0));
        let done = (self.done as f64 + share * self.running as f64) / self.total as f64;
        let by_time = self.expected.map_or(0.0, |time| self.first_started.elapsed().div_duration_f64(time).min(0.99));
        (self.tell)(Progress::Working { done: done.max(by_time).min(1.0), on: &self.on });
        self.told = Instant::now();
    }
}

impl<'r> Reporter<'r> {
    pub(super) fn new(tell: &'r mut dyn FnMut(Progress), total: usize) -> Self {
        let now = Instant::now();
        Self(RefCell::new(State {
            tell,
            total,
            done: 0,
            running: 0,
            on: String::new(),
            length: None,
            expected: None,
            first_started: now,
            started: now,
            told: now,
        }))
    }

    /// Says that the passes will end after about this long, even if fewer than the total have run by then.
    pub(super) fn expect(&self, time: Duration) {
        self.0.borrow_mut().expected = Some(time);
    }

    /// So many `passes` of a cell start, of which `each` may last for a time.
    pub(super) fn starting(&self, run: &Run, passes: usize, each: Option<Duration>) {
        let state = &mut *self.0.borrow_mut();
        state.done += std::mem::replace(&mut state.running, passes);
        state.on = format!("{} on {}", run.allocator, run.workload_with_parameters());
        state.length = each.map(|each| each.saturating_mul(passes as u32)).filter(|length| !length.is_zero());
        state.started = Instant::now();
        state.tell();
    }

    /// The next pass's share of what is left of `time`, which is for all passes together.
    pub(super) fn share_of(&self, time: Duration) -> Duration {
        let state = self.0.borrow();
        let passes_left = state.total.saturating_sub(state.done + state.running).max(1);
        time.saturating_sub(state.first_started.elapsed()) / passes_left as u32
    }

    /// Goes on telling while `work` waits for passes of `cell`.
    pub(super) fn during<T>(&self, cell: &Cell, work: impl FnOnce(&Cell) -> T) -> T {
        work(&Cell { host: Host { watch: Some(&|_| self.tick()), ..cell.host }, ..*cell })
    }

    /// Call it often while a pass runs.
    pub(super) fn tick(&self) {
        let state = &mut *self.0.borrow_mut();
        if state.told.elapsed() >= TICK {
            state.tell();
        }
    }

    pub(super) fn soaking(&self, run: &Run, interval: &Interval) {
        (self.0.borrow_mut().tell)(Progress::Soaking { run, interval });
    }

    pub(super) fn finished(&self, run: &Run) {
        (self.0.borrow_mut().tell)(Progress::Finished(run));
    }
}

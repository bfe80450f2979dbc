//! How a worker waits for another. Waiting is outside every timed call.

use std::cell::Cell;
use std::time::{Duration, Instant};

use crossbeam_utils::Backoff;

use super::signals::{Bell, Signals};

/// A wait starts with this many rounds of spinning.
const BRIEF_ROUNDS: u32 = 7;
/// A thread of a replay yields its core for this long, and then sleeps.
const TIME_AWAKE: Duration = Duration::from_micros(200);
/// A yield that takes this long has handed a whole time slice to a busy thread or program. A thread that is woken
/// gets a core much sooner, so this many of the next waits go straight to sleep.
const SLOW_YIELD: Duration = Duration::from_millis(1);
const WAITS_WITHOUT_YIELDING: u32 = 256;

thread_local! {
    static WAITED: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static YIELDLESS_WAITS_LEFT: Cell<u32> = const { Cell::new(0) };
}

/// The time that this thread has spent waiting for other threads since it last asked.
#[inline]
pub(super) fn take_time_waited() -> Duration {
    WAITED.take()
}

/// The pass was paused during a wait.
pub(super) struct Paused;

pub(super) struct Waiter<'a> {
    pub(super) signals: &'a Signals,
    /// What the other thread rings to wake this one.
    pub(super) bell: &'a Bell,
}

impl Waiter<'_> {
    /// Waits until `is_ready`, which is told whether the wait is still brief. `before_sleep` runs before each sleep.
    #[cold]
    pub(super) fn until(&self, is_ready: impl Fn(bool) -> bool, before_sleep: impl Fn()) -> Result<(), Paused> {
        let activity = self.signals.activity();
        activity.inspect(|activity| activity.stop());
        let backoff = Backoff::new();
        let is_brief = (0..BRIEF_ROUNDS).any(|_| {
            let is_over = is_ready(true);
            if !is_over {
                backoff.snooze();
            }
            is_over
        });
        // A brief wait is part of a thread's usual pace, and is not timed.
        let outcome = if is_brief { Ok(()) } else { self.at_length(|| is_ready(false), before_sleep) };
        activity.inspect(|activity| activity.start());
        outcome
    }

    fn at_length(&self, is_ready: impl Fn() -> bool, before_sleep: impl Fn()) -> Result<(), Paused> {
        let since = Instant::now();
        let must_wait = || !is_ready() && !self.signals.is_paused();
        if self.signals.activity().is_some() {
            yield_for_a_time(since, must_wait);
        } else {
            (0..self.signals.yields_before_sleep).take_while(|_| must_wait()).for_each(|_| std::thread::yield_now());
        }
        let mut longest = Duration::from_millis(1);
        while must_wait() {
            before_sleep();
            self.bell.sleep(longest, must_wait);
            longest = (2 * longest).min(Duration::from_millis(64));
        }
        WAITED.set(WAITED.get() + since.elapsed());
        if is_ready() { Ok(()) } else { Err(Paused) }
    }
}

/// The threads of a replay wait often, so they must stay quick on a machine that has other work.
fn yield_for_a_time(since: Instant, must_wait: impl Fn() -> bool) {
    if let Some(left) = YIELDLESS_WAITS_LEFT.get().checked_sub(1) {
        return YIELDLESS_WAITS_LEFT.set(left);
    }
    while since.elapsed() < TIME_AWAKE && must_wait() {
        std::thread::yield_now();
    }
    if since.elapsed() > SLOW_YIELD {
        YIELDLESS_WAITS_LEFT.set(WAITS_WITHOUT_YIELDING);
    }
}

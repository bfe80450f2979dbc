//! Interrupting a thread at a steady rate, to see where it is. This needs no privilege, unlike the kernel's profiler.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ptr::{null, null_mut};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::compiler_fence;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

use super::{machine, waits};
use crate::system::errno;
use crate::system::fatal::handle;

/// Where the timer found a thread.
pub(crate) struct Interruption {
    /// When the timer ran out. The signal comes later if the thread was in the kernel, or had no core.
    pub(crate) due: Instant,
    pub(crate) instruction: usize,
    /// Whether the thread was on a futex, yielding, or at a spin loop's `pause`.
    pub(crate) is_waiting: bool,
    pub(crate) is_in_a_system_call: bool,
}

struct Sampler<'s> {
    every: Duration,
    next: Cell<Instant>,
    on_sample: &'s dyn Fn(Interruption),
}

thread_local!(static SAMPLER: Cell<*const c_void> = const { Cell::new(null()) });

/// Ends the sampling, even if the work panics.
struct Timer(libc::timer_t);

impl Drop for Timer {
    fn drop(&mut self) {
        SAMPLER.set(null());
        compiler_fence(SeqCst);
        // SAFETY: the timer was made by `timer_create`, and is deleted once.
        unsafe { libc::timer_delete(self.0) };
    }
}

/// Runs `work`, and calls `on_sample` on the same thread after each period `every`. If there is no timer to be had,
/// `work` runs all the same. It takes over `SIGPROF` for the process.
///
/// # Safety
/// `on_sample` is safe in a signal handler, at any point of `work`.
pub(crate) unsafe fn with_samples<T>(every: Duration, on_sample: &dyn Fn(Interruption), work: impl FnOnce() -> T) -> T {
    let timespec = |time: Duration| libc::timespec { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos().into() };
    let sampler = Sampler { every, next: Cell::new(Instant::now()), on_sample };
    // SAFETY: a zeroed event is valid, and each pointer is good for its call. `Timer` withdraws the pointer to
    // `sampler` before that is dropped.
    let _timer = unsafe {
        handle(libc::SIGPROF, on_signal, libc::SA_RESTART);
        let mut event: libc::sigevent = std::mem::zeroed();
        event.sigev_notify = libc::SIGEV_THREAD_ID;
        event.sigev_signo = libc::SIGPROF;
        event.sigev_notify_thread_id = rustix::thread::gettid().as_raw_pid();
        let mut timer = null_mut();
        (libc::timer_create(libc::CLOCK_MONOTONIC, &mut event, &mut timer) == 0).then(|| {
            // The timer keeps to whole periods of the clock, so a thread that lives for less than one is sampled too.
            let (now, clock) =
                (Instant::now(), Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default());
            let wait = every - Duration::from_nanos((clock.as_nanos() % every.as_nanos()) as u64);
            sampler.next.set(now + wait);
            SAMPLER.set((&raw const sampler).cast());
            compiler_fence(SeqCst);
            let times = libc::itimerspec { it_interval: timespec(every), it_value: timespec(clock + wait) };
            libc::timer_settime(timer, libc::TIMER_ABSTIME, &times, null_mut());
            Timer(timer)
        })
    };
    work()
}

/// # Safety
/// Only the kernel calls it, as a handler with `SA_SIGINFO`.
unsafe extern "C" fn on_signal(_: c_int, _: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the pointer is set only while its sampler lives, on this thread.
    let Some(sampler) = (unsafe { SAMPLER.get().cast::<Sampler>().as_ref() }) else { return };
    let (now, next, threads_errno) = (Instant::now(), sampler.next.get(), errno::get());
    // The timer started a moment after it was meant to, so a period that was counted as missed may still send a signal.
    let due = if next > now { next - sampler.every } else { next };
    // The kernel sends one signal for all the periods that a thread has missed.
    let missed = (now - due).div_duration_f64(sampler.every) as u32;
    sampler.next.set(due + sampler.every * (missed + 1));
    // SAFETY: this is a handler's context.
    let (probe, [result, first, second, ..]) = unsafe { (machine::probe(context), waits::system_call(context)) };
    // The probe counts any interrupted sleep as a wait. Here only one with the arguments of a futex wait is.
    let operation = second as c_int & !(libc::FUTEX_PRIVATE_FLAG | libc::FUTEX_CLOCK_REALTIME);
    let is_on_a_futex = first > 4096 && [libc::FUTEX_WAIT, libc::FUTEX_WAIT_BITSET].contains(&operation);
    let is_asleep = probe.is_at_a_system_call && result == -libc::EINTR as libc::c_long;
    let is_waiting = probe.is_waiting && (is_on_a_futex || !is_asleep);
    (sampler.on_sample)(Interruption {
        due,
        instruction: probe.instruction,
        is_waiting,
        is_in_a_system_call: probe.is_at_a_system_call,
    });
    errno::set(threads_errno);
}

//! The clock behind every latency figure.

use std::sync::OnceLock;

#[derive(Clone)]
#[cfg(feature = "full")]
pub(crate) struct Clock(quanta::Clock);

#[cfg(feature = "full")]
impl Clock {
    /// Calibrated once, which takes a moment: call it before forking.
    pub(crate) fn get() -> &'static Self {
        static CLOCK: OnceLock<Clock> = OnceLock::new();
        CLOCK.get_or_init(|| Self(quanta::Clock::new()))
    }

    /// A reading in ticks. The fences keep the timed call's work on its own side of it.
    #[inline]
    pub(crate) fn read(&self) -> u64 {
        fence();
        let ticks = self.0.raw();
        fence();
        ticks
    }

    #[inline]
    pub(crate) fn nanos(&self, from: u64, to: u64) -> u64 {
        self.0.delta_as_nanos(from, to)
    }

    /// What timing nothing reads as, and the distance between the values that a reading can have.
    pub(crate) fn cost_and_step(&self) -> (f64, f64) {
        let gap = |work: u64| {
            let start = self.read();
            (0..work).for_each(|turn| _ = std::hint::black_box(turn));
            self.nanos(start, self.read())
        };
        let mut empty: Vec<u64> = (0..10_000).map(|_| gap(0)).collect();
        empty.sort_unstable();
        // The mean resolves what the step hides; the slowest tenth holds the interruptions.
        let cost = empty[..9000].iter().sum::<u64>() as f64 / 9000.0;

        let mut seen: Vec<u64> = (0..20_000).map(|turn| gap(turn % 400)).collect();
        seen.sort_unstable();
        seen.truncate(18_000);
        seen.dedup();
        // Rounding smears each value of a coarse clock over two neighbours; they count as one.
        let span = seen[seen.len() - 1] - seen[0];
        let jumps = seen.windows(2).filter(|pair| pair[1] - pair[0] > 2).count();
        let is_coarse = jumps > 0 && seen.len() <= 3 * (jumps + 1);
        (cost, if is_coarse { (span as f64 / jumps as f64).round() } else { 1.0 })
    }
}

#[inline]
fn fence() {
    std::sync::atomic::compiler_fence(std::sync::atomic::Ordering::SeqCst);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE2.
    unsafe {
        std::arch::x86_64::_mm_lfence();
    }
}

/// The time for which the calling thread has run.
pub(crate) fn thread_time() -> std::time::Duration {
    rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

/// The time for which this process's threads have run.
pub(crate) fn processor_time() -> std::time::Duration {
    rustix::time::clock_gettime(rustix::time::ClockId::ProcessCPUTime).try_into().unwrap_or_default()
}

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

/// What a process has cost the machine so far.
#[derive(Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Usage {
    pub(crate) cpu_seconds: f64,
    pub(crate) page_faults: u64,
}

impl Usage {
    fn of(whom: libc::c_int) -> Self {
        // SAFETY: zeroes are a valid `rusage`, and the pointer is good for the call.
        let usage = unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            libc::getrusage(whom, &mut usage);
            usage
        };
        let seconds = |time: libc::timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
        Self {
            cpu_seconds: seconds(usage.ru_utime) + seconds(usage.ru_stime),
            page_faults: (usage.ru_minflt + usage.ru_majflt) as u64,
        }
    }

    pub(crate) fn own() -> Self {
        Self { cpu_seconds: processor_time().as_secs_f64(), ..Self::of(libc::RUSAGE_SELF) }
    }

    /// That of the children which have been waited for.
    pub(crate) fn of_children() -> Self {
        Self::of(libc::RUSAGE_CHILDREN)
    }

    pub(crate) fn since(self, earlier: Self) -> Self {
        Self {
            cpu_seconds: self.cpu_seconds - earlier.cpu_seconds,
            page_faults: self.page_faults - earlier.page_faults,
        }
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

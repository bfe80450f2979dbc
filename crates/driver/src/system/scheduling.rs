//! What the kernel has counted for a thread, and what the machine itself costs any thread.

use std::sync::OnceLock;
use std::time::Duration;

use super::clock::{Clock, thread_time};
use super::usage::rusage;

/// The calling thread's counters. Reading them takes two system calls, and allocates nothing.
#[derive(Clone, Copy, Default)]
pub(crate) struct Counters {
    pub(crate) running_nanos: u64,
    pub(crate) page_faults: u64,
    pub(crate) sleeps: u64,
    pub(crate) preemptions: u64,
}

impl Counters {
    pub(crate) fn read() -> Self {
        let running_nanos = thread_time().as_nanos() as u64;
        let usage = rusage(libc::RUSAGE_THREAD);
        let page_faults = (usage.ru_minflt + usage.ru_majflt) as u64;
        Self { running_nanos, page_faults, sleeps: usage.ru_nvcsw as u64, preemptions: usage.ru_nivcsw as u64 }
    }

    pub(crate) fn since(self, earlier: Self) -> Self {
        Self {
            running_nanos: self.running_nanos.saturating_sub(earlier.running_nanos),
            page_faults: self.page_faults - earlier.page_faults,
            sleeps: self.sleeps - earlier.sleeps,
            preemptions: self.preemptions - earlier.preemptions,
        }
    }
}

/// What the machine costs a thread that calls no allocator.
pub(crate) struct Background {
    /// The median time of a first write to a small page.
    pub(crate) page_fault_nanos: u64,
    /// The length of each interruption that the kernel charged to the thread as running time, in `running_nanos`.
    interruptions: Vec<u64>,
    running_nanos: u64,
}

impl Background {
    /// It is measured once, which takes a moment.
    pub(crate) fn get() -> &'static Self {
        static BACKGROUND: OnceLock<Background> = OnceLock::new();
        BACKGROUND.get_or_init(Self::measure)
    }

    /// The share of a thread's running time that goes to interruptions of more than `nanos`.
    pub(crate) fn share_of_interruptions(&self, nanos: u64) -> f64 {
        self.interruptions.iter().filter(|&&length| length > nanos).sum::<u64>() as f64
            / self.running_nanos.max(1) as f64
    }

    fn measure() -> Self {
        const WATCH: Duration = Duration::from_millis(30);
        const SHORTEST_INTERRUPTION: u64 = 500;
        let clock = Clock::get();
        let mut interruptions = Vec::with_capacity(1024);
        let (mut counters, mut last, mut running_nanos) = (Counters::read(), clock.read(), 0);
        while running_nanos < WATCH.as_nanos() as u64 {
            let now = clock.read();
            let gap = clock.nanos(std::mem::replace(&mut last, now), now);
            if gap > SHORTEST_INTERRUPTION {
                let earlier = std::mem::replace(&mut counters, Counters::read());
                let was_switched = counters.since(earlier).preemptions > 0;
                interruptions.extend((!was_switched).then_some(gap));
                last = clock.read();
                if was_switched {
                    continue;
                }
            }
            running_nanos += gap;
        }
        Self { page_fault_nanos: page_fault_nanos(clock).unwrap_or(1000), interruptions, running_nanos }
    }
}

fn page_fault_nanos(clock: &Clock) -> Option<u64> {
    const PAGES: usize = 128;
    let page = rustix::param::page_size();
    let mut memory = memmap2::MmapMut::map_anon(PAGES * page).ok()?;
    _ = memory.advise(memmap2::Advice::NoHugePage);
    let touch = |page: &mut [u8]| {
        let start = clock.read();
        *std::hint::black_box(&mut page[0]) = 1;
        clock.nanos(start, clock.read())
    };
    let mut times: Vec<u64> = memory.chunks_mut(page).map(touch).collect();
    Some(*times.select_nth_unstable(PAGES / 2).1)
}

//! How much of a program's processor time the allocator takes, by looking at where its threads are.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use heapquake_driver::internal::Times;
use rustix::process::Pid;

use super::ring::{ACTIVITY_WORDS, IN_THE_ALLOCATOR, IN_THE_PROGRAM, IN_THE_SHIM, PLACE_MASK, Ring};

pub(super) const INTERVAL: Duration = Duration::from_micros(500);

pub(super) struct Sampler<'r> {
    ring: &'r Ring,
    process: Pid,
    first_ticket: u64,
    last_look: Instant,
    words: [u64; ACTIVITY_WORDS],
    /// The time in each place, of the threads that were seen to run.
    time_in: [Duration; PLACE_MASK as usize + 1],
    /// The processor time of the programs that the process ran before this one.
    cpu_before: Duration,
    cpu: Duration,
}

fn cpu_time(process: Pid) -> Option<Duration> {
    let mut clock = 0;
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: both calls write only to the locals that they are given.
    let is_known = unsafe {
        libc::clock_getcpuclockid(process.as_raw_pid(), &mut clock) == 0 && libc::clock_gettime(clock, &mut time) == 0
    };
    is_known.then(|| Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

impl<'r> Sampler<'r> {
    pub(super) fn new(ring: &'r Ring, process: Pid) -> Self {
        Self {
            ring,
            process,
            first_ticket: 0,
            last_look: Instant::now(),
            words: [0; ACTIVITY_WORDS],
            time_in: Default::default(),
            cpu_before: Duration::ZERO,
            cpu: Duration::ZERO,
        }
    }

    pub(super) fn look(&mut self) {
        let first_ticket = self.ring.queue.first_ticket.load(Relaxed);
        if first_ticket != self.first_ticket {
            self.first_ticket = first_ticket;
            self.time_in = Default::default();
            self.cpu_before = self.cpu;
        }
        let now = Instant::now();
        for (word, last) in self.ring.activity.iter().zip(&mut self.words) {
            // A thread that has made no step may be asleep, or waiting for a core.
            let word = word.0.load(Relaxed);
            if std::mem::replace(last, word) != word {
                self.time_in[(word & PLACE_MASK) as usize] += now - self.last_look;
            }
        }
        self.last_look = now;
        self.cpu = cpu_time(self.process).unwrap_or(self.cpu);
    }

    pub(super) fn times(&self) -> Option<Times> {
        let cpu = self.cpu.checked_sub(self.cpu_before).filter(|cpu| !cpu.is_zero())?;
        let [program, allocator, shim] =
            [IN_THE_PROGRAM, IN_THE_ALLOCATOR, IN_THE_SHIM].map(|place| self.time_in[place as usize]);
        // Threads that share a core each seem to have run for a whole interval.
        let scale = cpu.div_duration_f64(cpu.max(program + allocator + shim));
        Some(Times { program: cpu.saturating_sub(shim.mul_f64(scale)), allocator: allocator.mul_f64(scale) })
    }
}

//! What can be seen of a recorded program from outside: its processor time, its memory and its file.

use std::path::PathBuf;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use heapquake_driver::internal::Times;
use rustix::process::Pid;

use super::ring::{Ring, TimeAccount};
use crate::launch::procfs::{anonymous_bytes, path_in_proc};

/// Memory is read at one look in this many.
const LOOKS_FOR_MEMORY: u64 = 8;

pub(super) struct Observer<'r> {
    ring: &'r Ring,
    process: Pid,
    first_ticket: u64,
    looks: u64,
    /// The processor time of the programs that the process ran before this one.
    cpu_before: Duration,
    cpu: Duration,
    /// The file of the program that runs now, if a look has found it.
    pub(super) program: Option<PathBuf>,
    pub(super) peak_anonymous_bytes: u64,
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

impl<'r> Observer<'r> {
    pub(super) fn new(ring: &'r Ring, process: Pid) -> Self {
        let (cpu_before, cpu) = Default::default();
        Self { ring, process, first_ticket: 0, looks: 0, cpu_before, cpu, program: None, peak_anonymous_bytes: 0 }
    }

    pub(super) fn look(&mut self) {
        let first_ticket = self.ring.queue.first_ticket.load(Relaxed);
        if first_ticket != self.first_ticket {
            *self = Self { first_ticket, cpu_before: self.cpu, cpu: self.cpu, ..Self::new(self.ring, self.process) };
        }
        self.cpu = cpu_time(self.process).unwrap_or(self.cpu);
        if self.looks.is_multiple_of(LOOKS_FOR_MEMORY) {
            self.program = std::fs::read_link(path_in_proc(self.process, "exe")).ok().or(self.program.take());
            self.peak_anonymous_bytes = self.peak_anonymous_bytes.max(anonymous_bytes(self.process).unwrap_or(0));
        }
        self.looks += 1;
    }

    pub(super) fn times(&self) -> Option<Times> {
        let cpu = self.cpu.checked_sub(self.cpu_before).filter(|cpu| !cpu.is_zero())?;
        let total = |part: fn(&TimeAccount) -> &AtomicI64| {
            let parts = self.ring.time_accounts.iter().map(|account| part(&account.0).load(Relaxed));
            Duration::from_nanos(parts.fold(0, i64::saturating_add).max(0) as u64).min(cpu)
        };
        let allocator = total(|account| &account.allocator_nanos);
        Some(Times { program: (cpu - total(|account| &account.recording_nanos)).max(allocator), allocator })
    }
}

//! Telling a job that hangs from one that is slow, or that a busy machine keeps waiting.

use std::time::{Duration, Instant};

use rustix::process::Pid;

use super::watch::StatusPage;

/// The threads of another process.
pub(super) fn threads_of(pid: Pid) -> Vec<i32> {
    let entries = std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

/// Another process's resident bytes.
pub(super) fn resident_bytes(pid: Pid) -> Option<u64> {
    let pages: u64 = std::fs::read_to_string(format!("/proc/{pid}/statm")).ok()?.split(' ').nth(1)?.parse().ok()?;
    Some(pages * rustix::param::page_size() as u64)
}

/// Whether one of its threads is running, or waits only for a core or a disk.
fn has_work(pid: Pid) -> bool {
    let is_busy = |thread: i32| {
        let stat = std::fs::read_to_string(format!("/proc/{pid}/task/{thread}/stat")).unwrap_or_default();
        stat.rsplit_once(") ").is_some_and(|(_, state)| state.starts_with(['R', 'D']))
    };
    threads_of(pid).into_iter().any(is_busy)
}

fn processor_time_of(pid: Pid) -> Option<Duration> {
    let mut clock = 0;
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: both pointers are good for the calls.
    let is_read = unsafe {
        libc::clock_getcpuclockid(pid.as_raw_pid(), &mut clock) == 0 && libc::clock_gettime(clock, &mut time) == 0
    };
    is_read.then(|| Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

/// Measures how long a status page has stood still.
pub(super) struct Stall {
    pub(super) progress: u64,
    length: Duration,
    checked: Instant,
    processor_time: Option<Duration>,
    most_resident: u64,
}

impl Stall {
    pub(super) fn new() -> Self {
        Self { progress: 0, length: Duration::ZERO, checked: Instant::now(), processor_time: None, most_resident: 0 }
    }

    /// Counts only the time in which the process `pid` ran or slept. Filling memory is progress
    /// too, as when one call copies gigabytes.
    pub(super) fn length(&mut self, status_page: &StatusPage, pid: Pid, resident: u64) -> Duration {
        // A long gap means that the watcher was suspended too, as by Ctrl-Z.
        let gap = std::mem::replace(&mut self.checked, Instant::now()).elapsed().min(Duration::from_secs(1));
        let progress = status_page.progress();
        let has_moved = progress != self.progress;
        self.progress = progress;
        let has_grown = resident > self.most_resident + (8 << 20);
        if has_grown {
            self.most_resident = resident;
        }
        let before = std::mem::replace(&mut self.processor_time, processor_time_of(pid));
        self.length = match before.zip(self.processor_time) {
            _ if has_moved || has_grown => Duration::ZERO,
            Some((before, now)) if has_work(pid) => self.length + now.saturating_sub(before).clamp(gap / 50, gap),
            _ => self.length + gap,
        };
        self.length
    }
}

//! What `/proc` says of other processes.

use std::path::Path;

use procfs::process::{Process, all_processes};
use rustix::process::Pid;

/// What the kernel says of a process at one moment.
pub(crate) struct Status {
    pub(crate) name: String,
    /// The state's letter, as `ps` shows it.
    pub(crate) state: char,
    pub(crate) cpu_ticks: u64,
}

pub(crate) fn path_in_proc(process: Pid, file: &str) -> String {
    format!("/proc/{}/{file}", process.as_raw_pid())
}

fn open(process: Pid) -> Option<Process> {
    Process::new(process.as_raw_pid()).ok()
}

pub(crate) fn status(process: Pid) -> Option<Status> {
    let stat = open(process)?.stat().ok()?;
    Some(Status { name: stat.comm, state: stat.state, cpu_ticks: stat.utime + stat.stime })
}

fn resident_bytes(process: Pid) -> Option<u64> {
    Some(open(process)?.statm().ok()?.resident * procfs::page_size())
}

/// A process's resident memory, without files and shared mappings.
pub(crate) fn anonymous_bytes(process: Pid) -> Option<u64> {
    let pages = open(process)?.statm().ok()?;
    Some(pages.resident.saturating_sub(pages.shared) * procfs::page_size())
}

/// A process's resident memory, with each page divided among the processes that share it.
fn proportional_bytes(process: Pid) -> Option<u64> {
    let rollup = open(process)?.smaps_rollup().ok()?.memory_map_rollup;
    rollup.iter().find_map(|all| all.extension.map.get("Pss").copied())
}

/// The memory that `processes` hold together, or `known_peak` if that is more.
pub(crate) fn peak_with(known_peak: u64, processes: &[Pid]) -> u64 {
    let resident: Vec<(Pid, u64)> = processes.iter().filter_map(|&id| Some((id, resident_bytes(id)?))).collect();
    let sum: u64 = resident.iter().map(|&(_, bytes)| bytes).sum();
    let largest = resident.iter().map(|&(_, bytes)| bytes).max().unwrap_or(0);
    // Finding the shared pages walks each page table and holds the process up, so it is done only where it matters.
    if sum <= known_peak || sum - largest <= sum / 10 {
        return known_peak.max(sum);
    }
    known_peak.max(resident.iter().map(|&(id, bytes)| proportional_bytes(id).unwrap_or(bytes)).sum())
}

pub(super) fn children(parent: Pid) -> Vec<Pid> {
    if Path::new("/proc/thread-self/children").exists() {
        let threads = open(parent).and_then(|process| process.tasks().ok()).into_iter().flatten().flatten();
        let ids = threads.flat_map(|thread| thread.children().unwrap_or_default());
        return ids.filter_map(|id| Pid::from_raw(id as i32)).collect();
    }
    // A kernel may be built without those lists.
    let stats = all_processes().into_iter().flatten().filter_map(|process| process.ok()?.stat().ok());
    stats.filter(|stat| stat.ppid == parent.as_raw_pid()).filter_map(|stat| Pid::from_raw(stat.pid)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_child_is_found_with_its_name_and_its_memory() {
        let mut child = std::process::Command::new("sleep").arg("60").spawn().unwrap();
        let id = Pid::from_child(&child);
        let is_found = children(rustix::process::getpid()).contains(&id);
        // The new program takes its name a moment after `spawn` has returned.
        while status(id).unwrap().state != 'S' {
            std::thread::yield_now();
        }
        let (name, resident, proportional) = (status(id).unwrap().name, resident_bytes(id), proportional_bytes(id));
        child.kill().and_then(|()| child.wait()).unwrap();
        assert!(is_found);
        assert_eq!(name, "sleep");
        assert!(resident > Some(16 << 10) && proportional > Some(16 << 10), "{resident:?} {proportional:?}");
        assert!(status(id).is_none());
    }
}

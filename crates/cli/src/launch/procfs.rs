//! What `/proc` says of other processes.

use std::fs;
use std::path::Path;

use rustix::process::Pid;

/// What the kernel says of a process at one moment.
pub(crate) struct Status {
    pub(crate) name: String,
    /// The state's letter, as `ps` shows it.
    pub(crate) state: char,
    pub(crate) cpu_ticks: u64,
    parent: i32,
}

pub(crate) fn path_in_proc(process: Pid, file: &str) -> String {
    format!("/proc/{}/{file}", process.as_raw_pid())
}

pub(crate) fn status(process: Pid) -> Option<Status> {
    // These are places among the fields that follow the name.
    const PARENT: usize = 1;
    const USER_TICKS: usize = 11;
    const SYSTEM_TICKS: usize = 12;
    let bytes = fs::read(path_in_proc(process, "stat")).ok()?;
    let text = String::from_utf8_lossy(&bytes);
    let (name, rest) = text.split_once('(')?.1.rsplit_once(')')?;
    let fields: Vec<&str> = rest.split_whitespace().collect();
    let number = |index: usize| fields.get(index)?.parse::<u64>().ok();
    Some(Status {
        name: name.to_owned(),
        state: fields.first()?.chars().next()?,
        cpu_ticks: number(USER_TICKS)? + number(SYSTEM_TICKS)?,
        parent: number(PARENT)? as i32,
    })
}

fn resident_bytes(process: Pid) -> Option<u64> {
    let pages: u64 = fs::read_to_string(path_in_proc(process, "statm")).ok()?.split(' ').nth(1)?.parse().ok()?;
    Some(pages * rustix::param::page_size() as u64)
}

/// A process's resident memory, with each page divided among the processes that share it.
fn proportional_bytes(process: Pid) -> Option<u64> {
    let text = fs::read_to_string(path_in_proc(process, "smaps_rollup")).ok()?;
    let kibibytes = text.lines().find_map(|line| line.strip_prefix("Pss:")?.split_whitespace().next())?;
    Some(1024 * kibibytes.parse::<u64>().ok()?)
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

fn parse_id(word: &str) -> Option<Pid> {
    Pid::from_raw(word.parse().ok().filter(|&id| id > 0)?)
}

pub(super) fn children(parent: Pid) -> Vec<Pid> {
    let entries = |folder: &str| fs::read_dir(folder).into_iter().flatten().flatten();
    if Path::new("/proc/thread-self/children").exists() {
        let lists = entries(&path_in_proc(parent, "task")).map(|task| fs::read_to_string(task.path().join("children")));
        return lists.flatten().collect::<Vec<_>>().join(" ").split_whitespace().filter_map(parse_id).collect();
    }
    // A kernel may be built without those lists.
    let all = entries("/proc").filter_map(|entry| parse_id(entry.file_name().to_str()?));
    all.filter(|&process| status(process).is_some_and(|status| status.parent == parent.as_raw_pid())).collect()
}

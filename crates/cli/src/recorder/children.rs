//! The processes that a recorded program starts: a trace for each, or their names.

use std::collections::{BTreeMap, HashMap};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::time::Duration;

use anyhow::{Context, Result};
use heapquake_driver::internal::printable;
use rustix::process::Pid;

use super::process::{self, Trace};
use super::reader::Reader;
use super::ring::Ring;
use super::shared_ring::SharedRing;
use crate::files::Draft;

const POLL_INTERVAL: Duration = Duration::from_micros(300);

pub(crate) struct Child {
    pub(crate) name: String,
    pub(crate) path: PathBuf,
    pub(crate) trace: Result<Trace>,
}

pub(crate) struct PassedOver {
    /// The number of processes for each program's name.
    pub(crate) programs: BTreeMap<String, usize>,
    /// Copies of their parents that called the allocator, and started no program.
    pub(crate) forks: usize,
    /// Whether there were more than these.
    pub(crate) is_partial: bool,
}

pub(super) fn passed_over(first: &Ring) -> PassedOver {
    // A process that starts a program after a fork has two entries, of which the later counts.
    let entries = first.passed_over.iter().map(|entry| (entry.process.load(Acquire), entry));
    let last_entries: HashMap<_, _> = entries.filter(|&(process, _)| process != 0).collect();
    let is_partial = first.passed_over_count.load(Relaxed) as usize > first.passed_over.len();
    let mut passed_over = PassedOver { programs: BTreeMap::new(), forks: 0, is_partial };
    for entry in last_entries.into_values() {
        if entry.is_a_fork.load(Relaxed) != 0 {
            passed_over.forks += 1;
        } else {
            let name: Vec<u8> =
                entry.name.iter().map(|byte| byte.load(Relaxed)).take_while(|&byte| byte != 0).collect();
            *passed_over.programs.entry(printable(&String::from_utf8_lossy(&name))).or_default() += 1;
        }
    }
    passed_over
}

/// `app.trace` becomes `app.cc1plus.1234.trace`. A process chooses its own name, so only plain letters are kept.
fn path_for(first: &Path, name: &str, process: Pid) -> PathBuf {
    let plain = |letter: char| if letter.is_ascii_alphanumeric() || "+-".contains(letter) { letter } else { '_' };
    let mut file = first.file_stem().unwrap_or_default().to_owned();
    file.push(format!(".{}.{}.", name.chars().map(plain).collect::<String>(), process.as_raw_pid()));
    file.push(first.extension().unwrap_or("trace".as_ref()));
    first.with_file_name(file)
}

fn has_gone(process: Pid) -> bool {
    rustix::process::test_kill_process(process) == Err(rustix::io::Errno::SRCH)
}

/// A process's program, with the flag that is set when the process starts another.
struct ChildProgram {
    process: Pid,
    name: String,
    ring: SharedRing,
    is_replaced: Arc<AtomicBool>,
}

impl ChildProgram {
    /// Records the program to its end. Returns `None` if it leaves no trace worth keeping.
    fn record(self, first_path: &Path, is_closed: &AtomicBool) -> Option<Child> {
        let path = path_for(first_path, &self.name, self.process);
        let mut is_over = || self.is_replaced.load(Relaxed) || is_closed.load(Relaxed) || has_gone(self.process);
        let recorded = match Draft::beside(&path) {
            Ok(draft) => process::record(&self.ring, self.process, &mut is_over, draft.file())
                .map(|trace| (trace, draft))
                .with_context(|| format!("cannot write {}", path.display())),
            Err(error) => {
                Reader::new(&self.ring, &mut is_over).drain();
                Err(error)
            }
        };
        if self.is_replaced.load(Relaxed) || self.ring.recorded.load(Relaxed) == 0 {
            return None;
        }
        let trace = match recorded {
            Ok((trace, _)) if !trace.loaded || trace.recorded.operations == 0 => return None,
            Ok((trace, draft)) => draft.keep().map(|()| trace),
            Err(error) => Err(error),
        };
        Some(Child { name: self.name, path, trace })
    }
}

/// Gives a ring to each process that asks in `first`, and records it, until `is_closed`.
pub(super) fn record_all(first: &Ring, first_path: &Path, is_closed: &AtomicBool) -> Vec<Child> {
    std::thread::scope(|scope| {
        let mut readers = Vec::new();
        let mut children = Vec::new();
        let mut replacement_flags: HashMap<Pid, Arc<AtomicBool>> = HashMap::new();
        while !is_closed.load(Relaxed) {
            std::thread::sleep(POLL_INTERVAL);
            let request = first.request.load(Acquire);
            let Some(process) = Pid::from_raw((request >> 32) as i32) else { continue };
            let answer = |word| _ = first.request.compare_exchange(request, word, AcqRel, Relaxed);
            if request as u32 != 0 {
                // A process that is killed before it opens its ring must not keep the others waiting.
                if has_gone(process) {
                    answer(0);
                }
                continue;
            }
            let is_replaced = Arc::new(AtomicBool::new(false));
            if let Some(earlier) = replacement_flags.insert(process, is_replaced.clone()) {
                earlier.store(true, Relaxed);
            }
            let name = std::fs::read(format!("/proc/{}/comm", process.as_raw_pid())).unwrap_or_default();
            let name = printable(String::from_utf8_lossy(&name).trim_end());
            let started = SharedRing::new().and_then(|ring| {
                ring.is_of_a_child.store(1, Relaxed);
                let descriptor = ring.file.as_raw_fd() as u32;
                let program = ChildProgram { process, name, ring, is_replaced };
                let record = || program.record(first_path, is_closed);
                readers.push(std::thread::Builder::new().spawn_scoped(scope, record)?);
                Ok(descriptor)
            });
            // A child that cannot open its ring says that it was passed over.
            answer(request | u64::from(started.unwrap_or(u32::MAX)));
            let finished = readers.extract_if(.., |reader| reader.is_finished());
            children.extend(finished.filter_map(|reader| reader.join().ok()?));
        }
        first.follows_children.store(0, Relaxed);
        children.extend(readers.into_iter().filter_map(|reader| reader.join().ok()?));
        children
    })
}

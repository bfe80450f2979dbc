//! Proving that a program's calls of malloc reach the allocator that was preloaded.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io;
use std::path::Path;

use heapquake_driver::internal::{Preload, printable};
use rustix::process::Pid;

use crate::files::{memory_file, path_for_others};
use crate::launch::linked::allocator_inside;
use crate::launch::procfs::{path_in_proc, status};

const LIBRARY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/probe.so"));
pub(super) const VARIABLE: &str = "HEAPQUAKE_PROBE";

// These letters start the records, and ../../probe/lib.rs says what each means.
const REACHED: &str = "r";
const OWN_MALLOC: &str = "o";
const BUSY: &str = "b";

// A program's weight estimates its share of the run. Each look at one of its processes adds to it.
const TICK_WEIGHT: u64 = 500;
const RUNNING_WEIGHT: u64 = 100;
const WAITING_WEIGHT: u64 = 1;
/// The weight of a last program that wrote no record, and ended before any look found it.
const UNSEEN_PROGRAM_WEIGHT: u64 = 300;

/// What one process said through the library. ../../probe/lib.rs has the format.
struct Record {
    letter: String,
    name: String,
    program: String,
    library: String,
}

/// Watches one run.
pub(super) struct Probe {
    library: File,
    records: File,
    /// How much each program was seen at work.
    weights: HashMap<String, u64>,
    cpu_ticks: HashMap<Pid, u64>,
    seen_running: HashSet<(Pid, String)>,
    /// The name of the first process when it was last seen, and when it had ended.
    last_name: Option<String>,
    final_name: Option<String>,
    last_program: Option<String>,
}

/// What a run showed.
pub(super) struct Evidence {
    /// The library whose malloc the program used.
    pub(super) library: String,
    pub(super) notes: Vec<String>,
}

fn file_name(path: &str) -> String {
    printable(&Path::new(path).file_name().unwrap_or_default().to_string_lossy())
}

/// The record of a program that uses the preloaded malloc, or else why it does not.
fn record_of<'r>(program: &str, records: &'r [Record], notes: &mut Vec<String>) -> Result<&'r Record, String> {
    let with = |letter: &str| records.iter().find(|record| record.program == program && record.letter == letter);
    let name = file_name(program);
    if with(OWN_MALLOC).is_some() {
        return Err(format!("{name} has an allocator linked in: it defines its own malloc"));
    }
    let record = with(REACHED).ok_or(format!("{name} is statically linked, setuid, or started without LD_PRELOAD"))?;
    match (allocator_inside(program.as_ref()), with(BUSY)) {
        (Some(allocator), None) => return Err(format!("{name} has {allocator} linked in, and hardly calls malloc")),
        (Some(allocator), Some(_)) => {
            notes.push(format!("{name} has {allocator} linked in too; only its calls of malloc were compared"));
        }
        (None, _) => {}
    }
    Ok(record)
}

impl Probe {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self {
            library: memory_file("heapquake-probe", LIBRARY)?,
            records: memory_file("heapquake-records", &[])?,
            weights: HashMap::new(),
            cpu_ticks: HashMap::new(),
            seen_running: HashSet::new(),
            last_name: None,
            final_name: None,
            last_program: None,
        })
    }

    pub(super) fn library_path(&self) -> String {
        path_for_others(&self.library)
    }

    pub(super) fn records_path(&self) -> String {
        path_for_others(&self.records)
    }

    /// A program that does not load the library says nothing, so the processes are looked at from outside too.
    pub(super) fn look_at(&mut self, members: &[Pid], first: Pid) {
        for &member in members {
            let Some(status) = status(member) else { continue };
            // The program of a process that is setuid cannot be read.
            let program = match fs::read_link(path_in_proc(member, "exe")) {
                Ok(path) => path.to_string_lossy().into_owned(),
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied && status.state != 'Z' => {
                    status.name.clone()
                }
                Err(_) => continue,
            };
            // The state is the first thread's alone. The ticks are those of all threads, but a short process has none.
            let ticks_before = self.cpu_ticks.insert(member, status.cpu_ticks).unwrap_or(0);
            let ticks = status.cpu_ticks.saturating_sub(ticks_before);
            // A process that waits for a core has the state of one that runs. So until it has had a tick, as a launcher
            // such as `env` never has, it counts as running only once for each program.
            let is_running =
                status.state == 'R' && (status.cpu_ticks > 0 || self.seen_running.insert((member, program.clone())));
            let state_weight = if is_running { RUNNING_WEIGHT } else { WAITING_WEIGHT };
            *self.weights.entry(program.clone()).or_default() += TICK_WEIGHT * ticks + state_weight;
            if member == first {
                (self.last_name, self.last_program) = (Some(status.name), Some(program));
            }
        }
    }

    /// Notes the last name of `first`, which may have ended, but is not reaped yet.
    pub(super) fn look_at_the_end(&mut self, first: Pid) {
        self.final_name = status(first).map(|status| status.name);
    }

    fn read_records(&self) -> Vec<Record> {
        let bytes = fs::read(self.records_path()).unwrap_or_default();
        let fields: Vec<String> =
            bytes.split(|&byte| byte == 0).map(|field| String::from_utf8_lossy(field).into()).collect();
        let record = |[letter, name, program, library]: [String; 4]| Record { letter, name, program, library };
        fields.as_chunks().0.iter().cloned().map(record).collect()
    }

    /// Each program with its weight in the run, the heaviest first.
    fn programs(&self, records: &[Record]) -> Vec<(String, u64)> {
        let mut programs = self.weights.clone();
        for record in records {
            programs.entry(record.program.clone()).or_default();
        }
        // The program that the first process ran last counts most, if the run was too short to see others at work.
        if let Some(name) = &self.final_name {
            match records.iter().rfind(|record| record.name == *name) {
                Some(record) => *programs.entry(record.program.clone()).or_default() += 1,
                None if self.last_name.as_ref() != Some(name) => {
                    *programs.entry(name.clone()).or_default() += UNSEEN_PROGRAM_WEIGHT
                }
                None => {
                    // It was seen, and it counts as much as one that was not, unless it only changed its name.
                    let is_unrecorded = |program: &&String| records.iter().all(|record| record.program != **program);
                    if let Some(program) = self.last_program.as_ref().filter(is_unrecorded) {
                        *programs.entry(program.clone()).or_default() += UNSEEN_PROGRAM_WEIGHT;
                    }
                }
            }
        }
        let mut programs: Vec<_> = programs.into_iter().collect();
        programs.sort_by(|one, other| other.1.cmp(&one.1).then(one.0.cmp(&other.0)));
        programs
    }

    /// The error says why `allocator` did not serve most of the run.
    pub(super) fn evidence(&self, allocator: &Preload) -> Result<Evidence, String> {
        // Only so many are examined, since a build may start hundreds of programs.
        const MOST_PROGRAMS: usize = 16;
        let records = self.read_records();
        let mut notes = Vec::new();
        let mut served = Vec::new();
        let mut unserved = Vec::new();
        for (program, weight) in self.programs(&records).into_iter().take(MOST_PROGRAMS) {
            match record_of(&program, &records, &mut notes) {
                Ok(record) => served.push((record, weight)),
                Err(cause) => unserved.push((cause, weight)),
            }
        }
        let served_weight: u64 = served.iter().map(|&(_, weight)| weight).sum();
        let unserved_weight: u64 = unserved.iter().map(|&(_, weight)| weight).sum();
        let mut causes = unserved.into_iter().map(|(cause, _)| cause);
        let Some(&(record, _)) = served.first().filter(|_| served_weight >= unserved_weight) else {
            return Err(causes.next().unwrap_or_else(|| "it is statically linked or setuid".to_owned()));
        };
        if allocator.library.as_ref().is_some_and(|library| *library != record.library) {
            return Err(format!("{} took its malloc from {}", file_name(&record.program), file_name(&record.library)));
        }
        notes.extend(causes.map(|cause| format!("{cause}, so that part of the run is the same under every allocator")));
        Ok(Evidence { library: file_name(&record.library), notes })
    }
}

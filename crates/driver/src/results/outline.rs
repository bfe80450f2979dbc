//! Reading only a result's main figures, which is several times as quick as reading it whole.

use std::collections::BTreeMap;
use std::path::Path;

use serde::Deserialize;

use super::file::{MAX_BYTES, file_at};
use super::machine::Machine;
use super::model::{FORMAT, Harness, Latency, Repeat, Results, Run, Verdict, first_method};
use crate::fault::Fault;
use crate::input::InputError;

#[derive(Deserialize)]
struct Outline {
    format: u64,
    version: String,
    #[serde(default = "first_method")]
    method: u64,
    label: Option<String>,
    commit: Option<String>,
    started: String,
    machine: Machine,
    harness: Option<Harness>,
    runs: Vec<RunOutline>,
}

#[derive(Deserialize)]
struct RunOutline {
    allocator: String,
    workload: String,
    #[serde(default)]
    parameters: BTreeMap<String, String>,
    threads: usize,
    processes: Option<usize>,
    seed: u64,
    verdict: Verdict,
    fault: Option<Fault>,
    definition: String,
    ops: u64,
    stopped_at_budget: bool,
    #[serde(default)]
    machine_was_busy: bool,
    #[serde(default)]
    live_bytes_strayed: bool,
    cpu_seconds: Option<f64>,
    ops_per_second: Option<f64>,
    peak_rss_bytes: Option<u64>,
    all_calls_ns: Option<Latency>,
    repeats: Vec<RepeatOutline>,
}

#[derive(Deserialize)]
struct RepeatOutline {
    ops_per_second: f64,
    reference_ns: Option<f64>,
    core_round_trip_ns: Option<f64>,
    #[serde(default)]
    cores_had_moved: bool,
    peak_rss_bytes: u64,
    all_calls_ns: Latency,
}

impl From<RepeatOutline> for Repeat {
    fn from(outline: RepeatOutline) -> Self {
        Self {
            ops_per_second: outline.ops_per_second,
            reference_ns: outline.reference_ns,
            core_round_trip_ns: outline.core_round_trip_ns,
            cores_had_moved: outline.cores_had_moved,
            peak_rss_bytes: outline.peak_rss_bytes,
            all_calls_ns: outline.all_calls_ns,
            ..Self::default()
        }
    }
}

impl From<RunOutline> for Run {
    fn from(outline: RunOutline) -> Self {
        Self {
            parameters: outline.parameters,
            processes: outline.processes,
            verdict: outline.verdict,
            fault: outline.fault,
            definition: outline.definition,
            ops: outline.ops,
            stopped_at_budget: outline.stopped_at_budget,
            machine_was_busy: outline.machine_was_busy,
            live_bytes_strayed: outline.live_bytes_strayed,
            cpu_seconds: outline.cpu_seconds,
            ops_per_second: outline.ops_per_second,
            peak_rss_bytes: outline.peak_rss_bytes,
            all_calls_ns: outline.all_calls_ns.map(|latency| Latency { histogram: String::new(), ..latency }),
            repeats: outline.repeats.into_iter().map(Repeat::from).collect(),
            ..Self::new(&outline.allocator, &outline.workload, outline.threads, outline.seed)
        }
    }
}

/// Like [`Results::load`], but what no [`Metric`](super::Metric) or verdict needs may be left out. Anything other than
/// a regular file as Heapquake writes it is read whole, which also words the errors.
pub fn load_outline(path: &Path) -> Result<Results, InputError> {
    let file = file_at(path);
    let is_plain = file.metadata().is_ok_and(|found| found.is_file() && found.len() <= MAX_BYTES);
    let text = is_plain.then(|| std::fs::read_to_string(&file).ok()).flatten();
    match text.and_then(|text| serde_json::from_str::<Outline>(&text).ok()) {
        Some(Outline { format: FORMAT, version, method, label, commit, started, machine, harness, runs }) => {
            Ok(Results {
                format: FORMAT,
                version,
                method,
                label,
                commit,
                command: String::new(),
                started,
                interrupted: false,
                machine,
                harness,
                notes: Vec::new(),
                coverage: Vec::new(),
                runs: runs.into_iter().map(Run::from).collect(),
            })
        }
        _ => Results::load(path),
    }
}

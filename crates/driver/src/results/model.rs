//! The types of a result.

use std::collections::BTreeMap;

#[cfg(feature = "full")]
use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use super::machine::Machine;
use super::tail::TailCause;
use crate::fault::Fault;
#[cfg(feature = "full")]
use crate::histogram;

/// The version of the result file that this release writes.
pub(super) const FORMAT: u64 = 1;

/// How this release measures. Figures of different methods cannot be compared.
const METHOD: u64 = 3;

pub(super) fn first_method() -> u64 {
    1
}

fn is_the_first_method(method: &u64) -> bool {
    *method == first_method()
}

/// Every cell of one command, and what they were measured on.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Results {
    pub(super) format: u64,
    /// The release that wrote it.
    #[serde(default)]
    pub version: String,
    /// The way of measuring. In method 1 passes were short, stopped on time and wrote one byte of a block.
    /// In method 2 all play the same ops after a warm-up, write every page, and have their histograms merged.
    /// In method 3 a quick allocator plays on for 20 ms, and threads that all do the same work are stopped together.
    #[serde(default = "first_method", skip_serializing_if = "is_the_first_method")]
    pub method: u64,
    /// A name for this result. The command's default is the short form of `commit`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
    /// The git commit that was checked out where the command ran.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub commit: Option<String>,
    /// The command line.
    #[serde(default)]
    pub command: String,
    /// When it started, in RFC 3339.
    #[serde(default)]
    pub started: String,
    /// Whether it was stopped early. It then holds the cells that had finished.
    #[serde(default)]
    pub interrupted: bool,
    /// Where it ran.
    #[serde(default)]
    pub machine: Machine,
    /// What measuring costs by itself. A check, which measures nothing, has none.
    #[serde(default)]
    pub harness: Option<Harness>,
    /// What had to be passed over in the workloads.
    #[serde(default)]
    pub notes: Vec<String>,
    /// For each allocator that was checked, how much of its code was reached, where that can be told.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub coverage: Vec<Coverage>,
    /// The cells.
    pub runs: Vec<Run>,
}

/// How much of an allocator's code a check reached. It counts basic blocks of machine code.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Coverage {
    /// As the user typed it.
    pub allocator: String,
    /// The blocks that ran.
    pub reached: u64,
    /// The blocks that the tested entry points can lead to.
    pub reachable: u64,
    /// The functions among those of which no block ran.
    pub unreached_functions: Vec<String>,
}

/// The floor under every figure.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Harness {
    /// What the clock reads for no work. Every latency includes it.
    pub clock_cost_ns: f64,
    /// The distance between the readings that the clock can give.
    pub clock_step_ns: f64,
    /// The throughput loop's cost per op with no allocator, on one thread with small blocks.
    pub loop_cost_ns: f64,
}

/// How a cell ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Verdict {
    /// Every check held.
    Pass,
    /// A fault was found.
    Fail,
    /// The cell does not apply, or could not be run.
    Skipped,
}

/// One cell: an allocator on a workload with a number of threads. Figures are medians over repeats.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Run {
    /// As the user typed it.
    pub allocator: String,
    /// The workload's name.
    pub workload: String,
    /// A line on what the workload does. It may be empty.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub description: String,
    /// The keys that a sweep set, with this cell's values as they were typed.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub parameters: BTreeMap<String, String>,
    /// The keys of the profile that was run, after the sweep's and the options' changes. Other workloads have none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub profile: Option<serde_json::Value>,
    /// The number of threads.
    pub threads: usize,
    /// Set where those threads were processes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub processes: Option<usize>,
    /// How many of those processes were killed and replaced, over all passes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kills: Option<u64>,
    /// How many of those died holding the heap's lock, and had their operation undone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recoveries: Option<u64>,
    /// How many blocks those processes passed to each other through queues.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hand_offs: Option<u64>,
    /// The seed of the plan: in a check, the failing one or else the first.
    pub seed: u64,
    /// How it ended.
    pub verdict: Verdict,
    /// Why it was skipped.
    #[serde(default)]
    pub reason: Option<String>,
    /// Whether `reason` is that the system kept a plan from running.
    #[serde(skip)]
    pub(crate) was_refused: bool,
    /// Why it failed.
    #[serde(default)]
    pub fault: Option<Fault>,
    /// What a reader of these figures should know.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// Differs between cells whose workload, seed or options differ.
    #[serde(default)]
    pub definition: String,
    /// The calls of the plan, to which the figures of a throughput pass are scaled; in a check, all that were verified.
    #[serde(default)]
    pub ops: u64,
    /// The requests among them that returned null.
    #[serde(default)]
    pub failed_allocations: u64,
    /// The calls that were verified.
    #[serde(default)]
    pub verified_ops: u64,
    /// The number of plans that were verified.
    #[serde(default)]
    pub plans: u64,
    /// How often a thread was held inside the allocator.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub holds: u64,
    /// Whether the time budget ended a pass before the plan did. The cell is then partial: it has
    /// played less than the others, and has no memory figure.
    #[serde(default)]
    pub stopped_at_budget: bool,
    /// Whether threads outnumber cores, so that the figures include waiting for one.
    #[serde(default)]
    pub oversubscribed: bool,
    /// Whether other programs took cores that it needed, so that its figures rank nothing.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub machine_was_busy: bool,
    /// The processor time of all threads in a throughput pass.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cpu_seconds: Option<f64>,
    /// The page faults in a throughput pass.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub page_faults: Option<u64>,
    /// The memory that is still resident once every block is freed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kept_rss_bytes: Option<u64>,
    /// Over all threads.
    #[serde(default)]
    pub ops_per_second: Option<f64>,
    /// The same for the same plan with no allocator.
    #[serde(default)]
    pub loop_ops_per_second: Option<f64>,
    /// Where all threads have the same work: the calls of the least advanced one over those of the most advanced,
    /// when the first stopped. It is 1 if all progressed alike, and 0 if one was starved.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub evenness: Option<f64>,
    /// The most bytes that were requested and not yet freed.
    #[serde(default)]
    pub peak_live_bytes: u64,
    /// For a script or a trace, `peak_live_bytes` is the peak in its own order. This is the peak as it was played.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replayed_peak_live_bytes: Option<u64>,
    /// Whether those two peaks are so far apart that the memory figures are not the program's, and rank nothing.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub live_bytes_strayed: bool,
    /// The most memory that was resident, without the driver's own.
    #[serde(default)]
    pub peak_rss_bytes: Option<u64>,
    /// The share of that memory that the live bytes do not account for.
    #[serde(default)]
    pub fragmentation: Option<f64>,
    /// For a heap that grows as with `sbrk`: the peak of live bytes over the bytes that it took.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub utilisation: Option<f64>,
    /// The size of a bounded heap.
    #[serde(default)]
    pub heap_size: Option<u64>,
    /// The ops per second at which the latency pass was paced. Its latencies then count from when
    /// each call was due. Otherwise they are service times, which count from the call's start.
    #[serde(default)]
    pub paced_rate: Option<u64>,
    /// For each of `malloc`, `calloc`, `realloc` and `free` that was called.
    #[serde(default)]
    pub latency_ns: BTreeMap<String, Latency>,
    /// For all calls together.
    #[serde(default)]
    pub all_calls_ns: Option<Latency>,
    /// For each band of sizes that was used, the smallest first. This and the next two come from a pass of their own.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub latency_by_size: Vec<LatencyOfSizes>,
    /// For each group of threads that the profile names.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub latency_by_group: BTreeMap<String, Latency>,
    /// For equal parts of the plan, from its start to its end.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub latency_over_time: Vec<Latency>,
    /// What the time of the calls above the 99.9th percentile went to, the largest share first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tail_causes: Vec<TailCause>,
    /// How often the calls of one pass made each system call. The allocator's own threads are not counted.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub system_calls: BTreeMap<String, u64>,
    /// With several threads: the share of their time that went to waiting for a lock of the allocator's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub waiting_share: Option<f64>,
    /// The figures of each repeat.
    #[serde(default)]
    pub repeats: Vec<Repeat>,
    /// Memory from the plan's start to its end.
    #[serde(default)]
    pub timeline: Vec<MemorySample>,
    /// Set in a soak, to this cell's share of its time. The figures are then those of one verified pass.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub soak_seconds: Option<f64>,
    /// The course of a soak.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub intervals: Vec<Interval>,
    /// A bounded heap at the fullest that the verifying pass saw it.
    #[serde(default)]
    pub heap_map: Option<HeapMap>,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

/// A distribution of latencies, in nanoseconds. A cell has that of all its repeats together.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Latency {
    /// The number of calls timed.
    pub count: u64,
    /// The median.
    pub p50: u64,
    /// The 99th percentile.
    pub p99: u64,
    /// The 99.9th percentile.
    pub p99_9: u64,
    /// The 99.99th percentile.
    pub p99_99: u64,
    /// The slowest call.
    pub max: u64,
    /// The whole histogram, in HdrHistogram's compressed V2 form and base64. Repeats have none.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub histogram: String,
}

/// The latency of the calls whose blocks lie in one band of sizes.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LatencyOfSizes {
    /// The largest size in the band, in bytes. The last band has `u64::MAX`.
    pub up_to: u64,
    /// It has no histogram.
    pub latency: Latency,
}

/// One throughput pass and one latency pass.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Repeat {
    /// The calls of the plan. A quick allocator plays them several times over.
    pub ops: u64,
    /// The requests among them that returned null.
    pub failed_allocations: u64,
    /// Over all threads.
    pub ops_per_second: f64,
    /// The time of a step of fixed work, just before and after it: the machine's speed then.
    pub reference_ns: Option<f64>,
    /// How long the timed part of the throughput pass lasted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub throughput_seconds: Option<f64>,
    /// How long the timed part of the latency pass lasted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latency_seconds: Option<f64>,
    /// See [`Run::evenness`].
    #[serde(skip_serializing_if = "Option::is_none")]
    pub evenness: Option<f64>,
    /// With several threads, the time in which a cache line went between two cores and back, between the two passes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub core_round_trip_ns: Option<f64>,
    /// Whether that time was far from the usual one of its workload and thread count. The cell's figures then leave
    /// this repeat out.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub cores_had_moved: bool,
    /// In the latency pass.
    pub peak_live_bytes: u64,
    /// In the latency pass, without the driver's own memory.
    pub peak_rss_bytes: u64,
    /// For each kind of call.
    pub latency_ns: BTreeMap<String, Latency>,
    /// For all calls together.
    pub all_calls_ns: Latency,
}

/// Memory at one moment.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MemorySample {
    /// The calls made so far. Results of method 1 have 0.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub ops: u64,
    /// Since the pass began.
    pub seconds: f64,
    /// Without the driver's own.
    pub rss_bytes: u64,
    /// Requested and not yet freed.
    pub live_bytes: u64,
}

/// A stretch of a soak.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Interval {
    /// When it began, counted from the start of the cell's first interval.
    pub start_seconds: f64,
    /// How long it lasted.
    pub seconds: f64,
    /// The calls in it.
    pub ops: u64,
    /// Their latencies.
    pub all_calls_ns: Latency,
    /// The memory that was resident at its end, without the driver's own.
    pub rss_bytes: u64,
    /// The bytes that were live then.
    pub live_bytes: u64,
}

/// Where a heap's live bytes lie.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HeapMap {
    /// The length of the map: from the first live block to the end of the last, without any gap
    /// that is larger than all the live bytes, such as lies between arenas.
    pub bytes: u64,
    /// The live bytes in it.
    pub live_bytes: u64,
    /// How full each equal part of it is.
    pub percent_live: Vec<u8>,
}

/// A result that has only this command, its start and the machine.
#[cfg(feature = "full")]
pub fn empty_results() -> Results {
    Results::begin(Vec::new())
}

impl Results {
    pub(crate) fn begin(notes: Vec<String>) -> Self {
        let program = std::env::args_os().map(|word| word.to_string_lossy().into_owned()).enumerate();
        // The program's folder says nothing about the run, and may say something about its user.
        let words = program.map(|(at, word)| {
            crate::input::names::shell_word(if at == 0 { word.rsplit('/').next().unwrap_or_default() } else { &word })
        });
        Self {
            format: FORMAT,
            method: METHOD,
            label: None,
            commit: None,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            command: words.collect::<Vec<_>>().join(" "),
            started: humantime::format_rfc3339_seconds(std::time::SystemTime::now()).to_string(),
            interrupted: false,
            machine: Machine::this_one(),
            harness: None,
            notes,
            coverage: Vec::new(),
            runs: Vec::new(),
        }
    }

    /// The faults that were found.
    pub fn faults(&self) -> impl Iterator<Item = &Fault> {
        self.runs.iter().filter_map(|run| run.fault.as_ref())
    }
}

impl Run {
    /// A cell that has no verdict yet. Until it has, it counts as skipped.
    pub(crate) fn new(allocator: &str, workload: &str, threads: usize, seed: u64) -> Self {
        Self {
            allocator: allocator.to_owned(),
            workload: workload.to_owned(),
            description: String::new(),
            parameters: BTreeMap::new(),
            profile: None,
            threads,
            processes: None,
            kills: None,
            hand_offs: None,
            recoveries: None,
            seed,
            verdict: Verdict::Skipped,
            reason: None,
            was_refused: false,
            fault: None,
            warnings: Vec::new(),
            definition: String::new(),
            ops: 0,
            failed_allocations: 0,
            verified_ops: 0,
            plans: 0,
            holds: 0,
            stopped_at_budget: false,
            oversubscribed: threads > crate::system::cores(),
            machine_was_busy: false,
            cpu_seconds: None,
            page_faults: None,
            kept_rss_bytes: None,
            ops_per_second: None,
            loop_ops_per_second: None,
            evenness: None,
            peak_live_bytes: 0,
            replayed_peak_live_bytes: None,
            live_bytes_strayed: false,
            peak_rss_bytes: None,
            fragmentation: None,
            utilisation: None,
            heap_size: None,
            paced_rate: None,
            latency_ns: BTreeMap::new(),
            all_calls_ns: None,
            latency_by_size: Vec::new(),
            latency_by_group: BTreeMap::new(),
            latency_over_time: Vec::new(),
            tail_causes: Vec::new(),
            system_calls: BTreeMap::new(),
            waiting_share: None,
            repeats: Vec::new(),
            timeline: Vec::new(),
            soak_seconds: None,
            intervals: Vec::new(),
            heap_map: None,
        }
    }

    /// The repeats from which its figures come.
    pub fn counted_repeats(&self) -> impl Iterator<Item = &Repeat> {
        self.repeats.iter().filter(|repeat| !repeat.cores_had_moved)
    }

    /// The workload's name, and after it the point of a sweep, as in `cache [live=1000]`.
    pub fn workload_with_parameters(&self) -> String {
        let settings: Vec<String> = self.parameters.iter().map(|(key, value)| format!("{key}={value}")).collect();
        if settings.is_empty() { self.workload.clone() } else { format!("{} [{}]", self.workload, settings.join(" ")) }
    }
}

#[cfg(feature = "full")]
impl Latency {
    pub(crate) fn of(histogram: &Histogram<u64>) -> Self {
        Self { histogram: histogram::encode(histogram), ..Self::percentiles_of(histogram) }
    }

    pub(crate) fn percentiles_of(histogram: &Histogram<u64>) -> Self {
        Self {
            count: histogram.len(),
            p50: histogram.value_at_quantile(0.5),
            p99: histogram.value_at_quantile(0.99),
            p99_9: histogram.value_at_quantile(0.999),
            p99_99: histogram.value_at_quantile(0.9999),
            max: histogram.max(),
            histogram: String::new(),
        }
    }
}

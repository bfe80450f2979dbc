//! What can be typed.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};
use heapquake_driver::internal::{parse_count, parse_duration, parse_size, split_values};

use crate::report::Format;

/// A stress lab for memory allocators: correctness, throughput and tail latency in one command.
#[derive(Parser)]
#[command(
    name = "heapquake",
    version,
    max_term_width = 100,
    after_help = "\
Exit status: 0 if all passed; 1 for a fault or a regression; 2 if the command or its input was
wrong, or nothing could be run; 3 if `compare --strict` cannot tell."
)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Check allocators, then measure and compare their throughput, latency and memory
    #[command(after_help = "\
Examples:
  heapquake run                                    every heap and malloc, from 1 thread to twice the cores
  heapquake run mixed-sizes -a tlsf -a system      two allocators, with longer passes
  heapquake run cache.toml -t 1,2,8 --repeat 9     your own profile at three thread counts
  heapquake run cache.toml --set live=1k,10k,100k  the same with each value, and charts against it
  heapquake run cache.toml -a jemalloc --soak 1h   one verified pass, with latency and memory over time")]
    Run(RunArguments),
    /// Look for faults over many seeds, and measure nothing
    #[command(after_help = "\
Examples:
  heapquake check -a ./libmine.so                  your own malloc
  heapquake check -a jemalloc --seeds 100 --fork   a fixed number of seeds, and the fork check
  heapquake check schedules -a ./libmine.so        one scenario from the table of verdicts
  heapquake check reproducer.script -a ./libmine.so")]
    Check(CheckArguments),
    /// Run a real program under each allocator, and recommend one
    #[command(after_help = "\
Examples:
  heapquake try -- lua script.lua                  system, thread-cached and those installed
  heapquake try -a jemalloc -a 'MALLOC_ARENA_MAX=2 system' -- sqlite3 < load.sql
  heapquake try --prepare 'make clean' -- make -j8
  heapquake try --while 'redis-benchmark -q -s r.sock' -- redis-server --port 0 --unixsocket r.sock")]
    Try(TryArguments),
    /// Show which of a program's mistakes each allocator stops
    #[command(after_help = "\
Example:
  heapquake misuse -a system,jemalloc -a ./libmine.so")]
    Misuse(MisuseArguments),
    /// Play a script or a trace on one heap, and explain each operation
    #[command(after_help = "\
Examples:
  heapquake step buddy-example
  heapquake step ledger-example --explain
  heapquake step short1.rep -a best-fit --html -o steps.html
  heapquake step mine.script -a buddy:header=4:min-block=1KiB --heap-size 1MiB")]
    Step(StepArguments),
    /// Record a program's allocations as a trace, and exit as it does
    #[command(after_help = "\
Example:
  heapquake record -o app.trace -- python3 app.py
  heapquake run app.trace")]
    Record(RecordArguments),
    /// Show the sizes, lifetimes, threads and live bytes of a trace or a profile
    #[command(after_help = "\
Examples:
  heapquake describe app.trace
  heapquake describe app.toml
  heapquake describe heaptrack.app.1234.zst --json")]
    Describe {
        /// A recorded trace, one in another format, or a profile
        #[arg(value_name = "WORKLOAD")]
        trace: String,
        /// Print it as JSON
        #[arg(long)]
        json: bool,
    },
    /// Write a short profile that behaves like a trace, to share or to scale
    #[command(after_help = "\
Example:
  heapquake fit app.trace -o app.toml
  heapquake run app.toml -t 8,32")]
    Fit {
        /// A recorded trace, or one in another format
        trace: String,
        /// Where the profile goes [default: standard output]
        #[arg(short, long, value_name = "PROFILE")]
        output: Option<PathBuf>,
    },
    /// Print a trace as a script
    #[command(after_help = "\
Example:
  heapquake script app.trace | head")]
    Script {
        /// A recorded trace, or one in another format
        trace: String,
    },
    /// Render saved results, merged into one report
    #[command(after_help = "\
Examples:
  heapquake report results/reference --format md
  heapquake report shard-1 shard-2 -o report.html
  heapquake report --history results -o history.html")]
    Report(ReportArguments),
    /// Say what changed between two allocators or two results; exit with 1 on a regression
    #[command(after_help = "\
Examples:
  heapquake compare ./libold.so ./libnew.so        measure the two in alternating pairs
  heapquake compare ./libold.so ./libnew.so app.trace --strict
  heapquake compare base.json new.json --threshold 20%")]
    Compare(CompareArguments),
    /// List the allocators and workloads at hand
    List,
    /// Print completions for a shell
    #[command(after_help = "\
Example:
  source <(heapquake completions bash)")]
    Completions { shell: clap_complete::Shell },
}

/// What `run` and `check` have in common.
#[derive(Args)]
pub(crate) struct Selection {
    /// Built-in names, or paths of profiles, scripts or traces [default: the built-in ones]
    #[arg(value_name = "WORKLOAD")]
    pub(crate) workloads: Vec<String>,
    /// NAME[:key=value]…[+SHARING] as `heapquake list` shows them, or the path of a library or a C file, after any VARIABLE=value; may be repeated, or a list
    #[arg(short, long = "allocator", value_name = "SPEC")]
    pub(crate) allocators: Vec<String>,
    /// Thread counts, such as 1,2,max; max is one for each core [default: each workload's own; for `run` with none named, 1, 2, 4 … max, and twice max]
    #[arg(short, long, value_delimiter = ',', value_name = "N,…", value_parser = thread_count)]
    pub(crate) threads: Vec<usize>,
    /// The calls that a workload makes, over all threads [default: each workload's own]
    #[arg(long, value_name = "N", value_parser = parse_count)]
    pub(crate) ops: Option<u64>,
    /// The seed from which the calls are drawn; for `check`, the first seed
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub(crate) seed: u64,
    /// The size of each heap that lives in a fixed region [default: 256MiB, or what the workload needs]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub(crate) heap_size: Option<u64>,
    /// Refuse a workload that needs more memory [default: half of the machine's]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub(crate) memory_limit: Option<u64>,
    /// No progress for so long is a hang [default: 30s for `run`, 10s for `check`]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    pub(crate) timeout: Option<Duration>,
    /// The time for cutting each fault's script down [default: 5s for `run`, 15s for `check`]
    #[arg(long, value_name = "TIME", value_parser = duration_or_zero)]
    pub(crate) shrink_time: Option<Duration>,
    /// Do part K of N: of the measurements for `run`, of the seeds for `check`
    #[arg(long, value_name = "K/N", default_value = "1/1", value_parser = shard)]
    pub(crate) shard: (usize, usize),
    /// A name for this result in a history [default: the git commit, where there is one]
    #[arg(long, value_name = "TEXT")]
    pub(crate) label: Option<String>,
    /// Where the folder with the result goes
    #[arg(long, value_name = "DIR", default_value = "results")]
    pub(crate) out: PathBuf,
    /// Print the result as JSON, and nothing else on standard output
    #[arg(long)]
    pub(crate) json: bool,
}

#[derive(Args)]
pub(crate) struct RunArguments {
    #[command(flatten)]
    pub(crate) selection: Selection,
    /// Play every built-in workload at its full length, however long that takes
    #[arg(long)]
    pub(crate) all: bool,
    /// Run the profile with each value of a key, such as live, sizes.max or worker.threads; with several, every combination
    #[arg(long = "set", value_name = "KEY=A,B,…", value_parser = setting)]
    pub(crate) settings: Vec<(String, Vec<String>)>,
    /// Take this long in all, in one pass for each allocator and workload that verifies and measures as it goes [default workload: mixed-sizes]
    #[arg(long, value_name = "TIME", value_parser = parse_duration, conflicts_with_all = ["ops", "duration", "repeat", "budget", "processes"])]
    pub(crate) soak: Option<Duration>,
    /// Run each pass for this long, instead of for a number of ops. An allocator has 12 passes on a workload, or 4 with --repeat 1; for a total time, see --soak
    #[arg(long, value_name = "TIME", value_parser = parse_duration, conflicts_with = "ops")]
    pub(crate) duration: Option<Duration>,
    /// How often each allocator is measured on each workload [default: 5, and up to 15 if they are quick; with no workload named, 2 to 15, as fit in about a minute]
    #[arg(long, value_name = "N", value_parser = count)]
    pub(crate) repeat: Option<usize>,
    /// Stop a slow pass after this long, which leaves its figures unranked [default: 2s, or 100ms with no workload named]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    pub(crate) budget: Option<Duration>,
    /// Pace the latency pass at this many ops a second, and count from when each call was due
    #[arg(long, value_name = "N", value_parser = |text: &str| parse_count(text.trim_end_matches("/s")))]
    pub(crate) rate: Option<u64>,
    /// Spread the workload over processes on one shared-memory heap; --duration then covers all the passes of a workload
    #[arg(long, value_name = "N", value_parser = count, conflicts_with_all = ["threads", "rate"])]
    pub(crate) processes: Option<usize>,
    /// Kill and replace one of those processes this often
    #[arg(long, value_name = "TIME", value_parser = parse_duration, requires = "processes")]
    pub(crate) kill_every: Option<Duration>,
}

#[derive(Args)]
pub(crate) struct CheckArguments {
    #[command(flatten)]
    pub(crate) selection: Selection,
    /// The time for each allocator [default: 24s, or 2s with no allocator named]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    pub(crate) duration: Option<Duration>,
    /// Try exactly this many seeds, however long they take
    #[arg(long, visible_alias = "repeat", value_name = "N", value_parser = parse_count)]
    pub(crate) seeds: Option<u64>,
    /// Also check that a child can allocate when it is forked while other threads do
    #[arg(long)]
    pub(crate) fork: bool,
    /// Note faults of this kind, or those whose script needs that operation, and do not fail; may be repeated
    #[arg(long = "allow", value_name = "KIND[:OPERATION]", value_delimiter = ',')]
    pub(crate) allowed: Vec<String>,
    /// The allocator aligns a plain request only to this
    #[arg(long, value_name = "N", value_parser = alignment)]
    pub(crate) min_align: Option<usize>,
    /// Ask for no larger alignment
    #[arg(long, value_name = "N", value_parser = alignment)]
    pub(crate) max_align: Option<usize>,
    /// Ask for no larger block
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub(crate) max_size: Option<u64>,
    /// The allocator is an arena, which need not use freed memory again
    #[arg(long)]
    pub(crate) arena: bool,
    /// Stop at the first fault
    #[arg(long)]
    pub(crate) fail_fast: bool,
    /// For measuring what steering gains
    #[arg(long, hide = true)]
    pub(crate) no_steering: bool,
    /// Also write the verdicts as JUnit XML
    #[arg(long, value_name = "FILE")]
    pub(crate) junit: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct StepArguments {
    /// The path of a script or a trace, or the name of a built-in one
    pub(crate) script: String,
    /// A strategy or a classic heap [default: what the script names, or first-fit]
    #[arg(short, long, value_name = "SPEC")]
    pub(crate) allocator: Option<String>,
    /// The size of the heap [default: what the script names, or 256MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub(crate) heap_size: Option<u64>,
    /// Play only the first N operations
    #[arg(long, value_name = "N", value_parser = parse_count)]
    pub(crate) ops: Option<u64>,
    /// On `ledger`, add each operation, the blocks' names and a legend to the classic lines
    #[arg(long, conflicts_with = "json")]
    pub(crate) explain: bool,
    /// Print one JSON object for each operation
    #[arg(long)]
    pub(crate) json: bool,
    /// Print a page that draws the heap, and steps forward and back
    #[arg(long, conflicts_with = "json")]
    pub(crate) html: bool,
    /// Where the page goes [default: standard output]
    #[arg(short, long, value_name = "FILE", requires = "html", conflicts_with = "json")]
    pub(crate) output: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct RecordArguments {
    /// Where the trace goes
    #[arg(short, long, value_name = "FILE")]
    pub(crate) output: PathBuf,
    /// Also write a trace for each process that it starts, beside FILE
    #[arg(long)]
    pub(crate) children: bool,
    /// A dynamically linked program, and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    pub(crate) command: Vec<std::ffi::OsString>,
}

#[derive(Args)]
pub(crate) struct TryArguments {
    /// A name or a library's path, after any VARIABLE=value; may be repeated, or a list [default: all that can be preloaded]
    #[arg(short, long = "allocator", value_name = "SPEC")]
    pub(crate) allocators: Vec<String>,
    /// Start no round after this long [default: 45s, or as long as five rounds take]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    pub(crate) duration: Option<Duration>,
    /// Run exactly this many rounds
    #[arg(long, visible_aliases = ["repeat", "runs"], value_name = "N", value_parser = count, conflicts_with = "duration")]
    pub(crate) rounds: Option<usize>,
    /// A line for the shell, run before each run and not timed
    #[arg(long, value_name = "LINE")]
    pub(crate) prepare: Option<String>,
    /// COMMAND is a server: time this line for the shell, then stop the server
    #[arg(long = "while", value_name = "CLIENT")]
    pub(crate) client: Option<String>,
    /// A line for the shell that succeeds once the server is ready [default: it listens and is idle]
    #[arg(long, value_name = "LINE", requires = "client")]
    pub(crate) ready: Option<String>,
    /// Read a figure from the output of the client, or else of the program; may be repeated
    ///
    /// PATTERN is a regular expression with a group around the number, as in 'lag=lag: ([0-9.]+)'. Lower is better,
    /// unless NAME is that of a rate or ends in `:higher`. For wrk and redis-benchmark, `p50`, `p99` and `rps` need no
    /// pattern, and are read by default.
    #[arg(long = "metric", value_name = "NAME=PATTERN")]
    pub(crate) metrics: Vec<String>,
    /// What to optimise: time, cpu, faults, memory, kept, or a metric [default: the first metric or the time, and then memory]
    #[arg(long, value_name = "NAME")]
    pub(crate) goal: Option<String>,
    /// Leave the server idle this long after each client, then read the memory that it keeps [default: up to 1s, in three rounds]
    #[arg(long, value_name = "TIME", value_parser = parse_duration, requires = "client")]
    pub(crate) idle: Option<Duration>,
    /// A longer run fails [default: 10s and twenty times the first run]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    pub(crate) timeout: Option<Duration>,
    /// Measure a program that fails under `system` too
    #[arg(long)]
    pub(crate) ignore_failure: bool,
    /// Do not fail an allocator under which the output is different
    #[arg(long)]
    pub(crate) ignore_output: bool,
    /// Where the folder with the result goes
    #[arg(long, value_name = "DIR", default_value = "results")]
    pub(crate) out: PathBuf,
    /// Print the result as JSON, and nothing else on standard output
    #[arg(long)]
    pub(crate) json: bool,
    /// A dynamically linked program and its arguments, which no shell reads
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    pub(crate) command: Vec<std::ffi::OsString>,
}

#[derive(Args)]
pub(crate) struct MisuseArguments {
    /// A name or a library's path, after any VARIABLE=value; may be repeated, or a list [default: all that can be preloaded]
    #[arg(short, long = "allocator", value_name = "SPEC")]
    pub(crate) allocators: Vec<String>,
    /// Print every outcome and message as JSON
    #[arg(long)]
    pub(crate) json: bool,
}

#[derive(Args)]
pub(crate) struct ReportArguments {
    /// Result files, or the folders that hold them
    #[arg(required = true, value_name = "RESULT")]
    pub(crate) results: Vec<PathBuf>,
    /// Follow each figure across the results, in order of time, and mark the changes that are sure
    #[arg(long)]
    pub(crate) history: bool,
    /// [default: what the extension of -o says, or html]
    #[arg(short, long, ignore_case = true)]
    pub(crate) format: Option<Format>,
    /// A file or a folder [default: standard output]
    #[arg(short, long, value_name = "PATH")]
    pub(crate) output: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct CompareArguments {
    /// The earlier library, allocator or result
    pub(crate) base: PathBuf,
    /// The later one
    pub(crate) new: PathBuf,
    /// What two allocators play [default: small-churn and mixed-sizes, on 1 and 2 threads]
    #[arg(value_name = "WORKLOAD")]
    pub(crate) workloads: Vec<String>,
    /// Thread counts, such as 1,max [default: each workload's own]
    #[arg(short, long, value_delimiter = ',', value_name = "N,…", value_parser = thread_count)]
    pub(crate) threads: Vec<usize>,
    /// Calls in each pass for latency and memory, and the fewest for throughput [default: 40k]
    #[arg(long, value_name = "N", value_parser = parse_count)]
    pub(crate) ops: Option<u64>,
    /// The seed from which the calls are drawn
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub(crate) seed: u64,
    /// Give up on telling after this long [default: 27s]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    pub(crate) duration: Option<Duration>,
    /// A smaller change is no regression: 10%, 10 and 0.1 are the same [default: 5%, or 10% for results]
    #[arg(long, value_name = "PERCENT", value_parser = share)]
    pub(crate) threshold: Option<f64>,
    /// Exit with 3 if the figures are too noisy to tell
    #[arg(long)]
    pub(crate) strict: bool,
    /// Print the changes as JSON
    #[arg(long)]
    pub(crate) json: bool,
}

/// Parses a percentage. A number below 1 with no percent sign is a fraction already.
fn share(text: &str) -> Result<f64, String> {
    let number = text.trim_end_matches('%').trim().parse::<f64>().ok().filter(|number| (0.0..1e6).contains(number));
    let share = number.map(|number| if text.ends_with('%') || number >= 1.0 { number / 100.0 } else { number });
    share.ok_or_else(|| "expected a percentage, such as 10%".to_owned())
}

fn alignment(text: &str) -> Result<usize, String> {
    let bytes = parse_size(text)?;
    usize::try_from(bytes).ok().filter(|bytes| bytes.is_power_of_two()).ok_or(format!("{bytes} is not a power of two"))
}

fn count(text: &str) -> Result<usize, String> {
    parse_count(text).map(|count| usize::try_from(count).unwrap_or(usize::MAX))
}

fn thread_count(text: &str) -> Result<usize, String> {
    match text.trim().eq_ignore_ascii_case("max") {
        true => Ok(std::thread::available_parallelism().map_or(1, usize::from)),
        false => count(text),
    }
}

fn duration_or_zero(text: &str) -> Result<Duration, String> {
    if matches!(text, "0" | "0s") { Ok(Duration::ZERO) } else { parse_duration(text) }
}

fn setting(text: &str) -> Result<(String, Vec<String>), String> {
    let (key, values) = text.split_once('=').ok_or("write a key and its values, as in live=1k,10k")?;
    Ok((key.to_owned(), split_values(values).into_iter().map(str::to_owned).collect()))
}

fn shard(text: &str) -> Result<(usize, usize), String> {
    let numbers =
        text.split_once('/').and_then(|(part, parts)| part.trim().parse().ok().zip(parts.trim().parse().ok()));
    numbers
        .filter(|&(part, parts)| (1..=parts).contains(&part))
        .ok_or_else(|| "expected K/N, with K from 1 to N".to_owned())
}

//! One run of the program, or of the server with its client.

use std::ffi::OsString;
use std::fs::File;
use std::hash::{DefaultHasher, Hasher};
use std::io::{self, BufRead, BufReader, Seek};
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use heapquake_driver::internal::Preload;

use super::input::Input;
use super::probe::{self, Probe};
use super::readiness::Readiness;
use super::result::{Figures, Timeline};
use super::server::Server;
use super::stop::{Stop, with_last_lines};
use super::watch::{PROBING_TICK, TICK, Watch};
use crate::launch::tree::Tree;
use crate::launch::{Ending, Process, environment, in_a_shell, last_lines};
use crate::words::show_nanos;

const LONGEST_START: Duration = Duration::from_secs(60);
/// Metrics are read from this much of the end of each output stream.
const MOST_OUTPUT_BYTES: u64 = 4 << 20;

/// What the user asked to run. All but `command` are lines for a shell.
pub(crate) struct Program {
    pub(crate) command: Vec<OsString>,
    pub(crate) prepare: Option<String>,
    pub(crate) client: Option<String>,
    pub(crate) ready: Option<String>,
}

/// A run that came to its end. For a server, the ending and the output are its client's.
pub(super) struct Run {
    pub(super) figures: Figures,
    pub(super) ending: Ending,
    pub(super) timeline: Timeline,
    /// Standard output and standard error.
    streams: [File; 2],
    pub(super) output_hash: u64,
    pub(super) last_lines: String,
    /// Whether processes were still at work when the program ended.
    pub(super) left_processes: bool,
}

impl Run {
    /// What was written to standard output, and then to standard error.
    pub(super) fn output(&self) -> io::Result<String> {
        let mut text = String::new();
        for file in &self.streams {
            let len = file.metadata()?.len();
            let mut bytes = vec![0; len.min(MOST_OUTPUT_BYTES) as usize];
            file.read_exact_at(&mut bytes, len.saturating_sub(MOST_OUTPUT_BYTES))?;
            text += &String::from_utf8_lossy(&bytes);
            text += "\n";
        }
        Ok(text)
    }
}

/// How long a run may take, and how long its server then stays idle before the memory that it keeps is read.
#[derive(Clone, Copy)]
pub(super) struct Waits {
    pub(super) limit: Option<Duration>,
    pub(super) idle: Option<Duration>,
}

fn hash_of(mut file: &File) -> io::Result<u64> {
    file.rewind()?;
    let mut reader = BufReader::with_capacity(1 << 16, file);
    let mut hasher = DefaultHasher::new();
    while let bytes @ [_, ..] = reader.fill_buf()? {
        hasher.write(bytes);
        let len = bytes.len();
        reader.consume(len);
    }
    Ok(hasher.finish())
}

pub(super) struct Runner<'a> {
    program: &'a Program,
    input: Input,
    interrupt: Arc<AtomicBool>,
    server_listens: Option<bool>,
    /// Whatever `--prepare` or a client leaves running ends with this.
    _everything: Tree,
}

impl<'a> Runner<'a> {
    pub(super) fn new(program: &'a Program, interrupt: Arc<AtomicBool>) -> anyhow::Result<Self> {
        let input = Input::of_this_process().context("cannot read standard input")?;
        Ok(Self { program, input, interrupt, server_listens: None, _everything: Tree::begin()? })
    }

    /// Runs a line to its end. The error is what it said, if it failed.
    fn run_shell_line(&self, line: &str, tree: Option<&mut Tree>) -> Result<Result<(), String>, Stop> {
        let errors = tempfile::tempfile()?;
        let mut process =
            Process::start(in_a_shell(line).stdin(Stdio::null()).stdout(Stdio::null()).stderr(errors.try_clone()?))?;
        if let Some(tree) = tree {
            tree.leave_out(process.id);
        }
        loop {
            let end = process.end_within(TICK);
            if self.interrupt.load(Relaxed) {
                return Err(Stop::Interrupted);
            } else if let Some((ending, _)) = end {
                process.reap();
                let complaint = with_last_lines(ending.to_string(), &last_lines(&errors));
                return Ok(if ending == Ending::Exit(0) { Ok(()) } else { Err(complaint) });
            }
        }
    }

    fn wait_until_ready(&mut self, server: &mut Server, watch: &mut Watch) -> Result<(), Stop> {
        let mut readiness = Readiness::new(self.server_listens);
        loop {
            watch.look()?;
            server.ensure_sound(Duration::ZERO)?;
            let members = watch.tree.living();
            if members.is_empty() {
                return Err(server.failure("ended before it was ready"));
            }
            let is_ready = match &self.program.ready {
                Some(line) => self.run_shell_line(line, Some(&mut watch.tree))?.is_ok(),
                None => readiness.is_ready(&members),
            };
            if is_ready {
                self.server_listens = Some(readiness.listens());
                return Ok(());
            } else if server.process.age() > LONGEST_START {
                return Err(server.failure("was not ready within a minute; --ready can say how to tell"));
            }
            std::thread::sleep(TICK / 2);
        }
    }

    /// Waits for the process that is timed, and feeds it its input meanwhile.
    fn time(
        &mut self,
        timed: &mut Process,
        limit: Option<Duration>,
        mut look: impl FnMut() -> Result<Duration, Stop>,
    ) -> Result<(Ending, Duration), Stop> {
        let input = &mut self.input;
        let is_over = &AtomicBool::new(false);
        std::thread::scope(|scope| {
            let feeder = timed.input.take().map(|pipe| scope.spawn(move || input.feed(pipe, is_over)));
            let mut wait = || {
                let mut pause = PROBING_TICK;
                loop {
                    if let Some(end) = timed.end_within(pause) {
                        return Ok(end);
                    } else if let Some(limit) = limit.filter(|&limit| timed.age() > limit) {
                        return Err(Stop::Failed(format!(
                            "it did not end within {}",
                            show_nanos(limit.as_nanos() as f64)
                        )));
                    }
                    pause = look()?;
                }
            };
            let end = wait();
            is_over.store(true, Relaxed);
            if let Some(Ok(fed)) = feeder.map(|feeder| feeder.join()) {
                fed.context("cannot keep standard input for the next runs")?;
            }
            end
        })
    }

    /// With a `probe` the figures mean little. A run that takes longer than its limit fails.
    pub(super) fn run(&mut self, allocator: &Preload, probe: Option<&mut Probe>, waits: Waits) -> Result<Run, Stop> {
        let run = self.run_once(allocator, probe, waits);
        // Ctrl-C reaches the program too, and how that ended says nothing about its allocator.
        if self.interrupt.load(Relaxed) { Err(Stop::Interrupted) } else { run }
    }

    fn run_once(&mut self, allocator: &Preload, probe: Option<&mut Probe>, waits: Waits) -> Result<Run, Stop> {
        if let Some(line) = &self.program.prepare {
            self.run_shell_line(line, None)?.map_err(|complaint| anyhow!("the command of --prepare {complaint}"))?;
        }
        let (program, arguments) = self.program.command.split_first().context("there is no command to try")?;
        let mut command = Command::new(program);
        command.args(arguments).envs(environment(allocator, probe.as_ref().map(|probe| probe.library_path())));
        if let Some(probe) = &probe {
            command.env(probe::VARIABLE, probe.records_path());
        }
        let (output, errors) = (tempfile::tempfile()?, tempfile::tempfile()?);
        let server_log = tempfile::tempfile()?;
        let mut client = self.program.client.as_deref().map(in_a_shell);
        command.stdin(Stdio::null()).stdout(server_log.try_clone()?).stderr(server_log.try_clone()?);
        let timed = client.as_mut().unwrap_or(&mut command);
        timed.stdin(self.input.open()?).stdout(output.try_clone()?).stderr(errors.try_clone()?);

        let tree = Tree::begin()?;
        let mut first = Process::start(&mut command).with_context(|| cannot_run(program.as_ref()))?;
        let interrupt = self.interrupt.clone();
        let mut watch = Watch::new(tree, first.id, probe, &interrupt);
        let ((ending, wall), kept_rss_bytes) = match client {
            None => (self.time(&mut first, waits.limit, || watch.look())?, None),
            Some(client) => self.serve(Server { process: first, log: server_log }, client, &mut watch, waits)?,
        };
        if let Some(probe) = &mut watch.probe {
            probe.look_at_the_end(watch.first);
        }
        let left_processes = self.program.client.is_none() && !watch.tree.living().is_empty();
        let usage = watch.tree.end();
        let figures = Figures {
            wall_seconds: wall.as_secs_f64(),
            cpu_seconds: usage.cpu.as_secs_f64(),
            page_faults: usage.page_faults,
            peak_rss_bytes: usage.peak_rss_bytes.max(watch.peak_rss_bytes),
            kept_rss_bytes,
            ..Figures::default()
        };
        Ok(Run {
            timeline: Timeline { load_seconds: figures.wall_seconds, samples: watch.samples },
            figures,
            ending,
            output_hash: hash_of(&output)?,
            last_lines: last_lines(&errors),
            streams: [output, errors],
            left_processes,
        })
    }

    /// Returns how the client ended and after what time, and the memory that the idle server keeps.
    fn serve(
        &mut self,
        mut server: Server,
        mut client: Command,
        watch: &mut Watch,
        waits: Waits,
    ) -> Result<((Ending, Duration), Option<u64>), Stop> {
        self.wait_until_ready(&mut server, watch)?;
        watch.restart_samples();
        let end = {
            // This ends the client and its children when it is dropped, and leaves the server alone.
            let _clients = Tree::begin()?;
            let mut client = Process::start(&mut client)?;
            watch.tree.leave_out(client.id);
            self.time(&mut client, waits.limit, || server.ensure_sound(Duration::ZERO).and_then(|()| watch.look()))?
        };
        watch.look()?;
        let mut kept = None;
        if let Some(idle) = waits.idle {
            let stopped = Instant::now();
            while let Some(left) = idle.checked_sub(stopped.elapsed()).filter(|_| !watch.tree.living().is_empty()) {
                std::thread::sleep(watch.look()?.min(left));
            }
            kept = watch.sample(&watch.tree.living());
        }
        // A client that loses its server may end a moment before the server's crash is known.
        server.ensure_sound(if end.0 == Ending::Exit(0) { Duration::ZERO } else { 20 * TICK })?;
        server.stop(&watch.tree)?;
        Ok((end, kept))
    }
}

fn cannot_run(program: &std::ffi::OsStr) -> String {
    let name = program.to_string_lossy();
    let advice = if name.contains(' ') { " (no shell reads the command, so do not quote it as a whole)" } else { "" };
    format!("cannot run {name}{advice}")
}

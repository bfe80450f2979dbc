//! `try`: a real program under several allocators, in interleaved rounds.

mod advice;
mod candidate;
mod figure;
mod input;
mod probe;
mod readiness;
mod reading;
mod result;
mod runner;
mod server;
mod stop;
#[cfg(test)]
mod tests;
mod watch;
pub(crate) mod words;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use advice::Adviser;
use anyhow::{Result, anyhow, ensure};
use candidate::Candidate;
pub(crate) use figure::Figure;
use heapquake_driver::internal::{Preload, shell_word};
use probe::Probe;
use reading::Reader;
use result::OutputMetric;
pub(crate) use result::Trial;
pub(crate) use runner::Program;
use runner::{Run, Runner, Waits};
use stop::{Stop, with_last_lines};

use crate::launch::{Ending, environment};

/// The place of `system` among the candidates.
const SYSTEM: usize = 0;
/// A run hangs once it has taken this many seconds, and this many times the first run beyond them.
const HANG_SECONDS: f64 = 10.0;
const HANG_FACTOR: f64 = 20.0;
/// An interval needs two rounds, however short `--duration` is.
const LEAST_ROUNDS: usize = 2;
const USUAL_DURATION: Duration = Duration::from_secs(45);
/// With fewer rounds, only a gross difference shows.
const USUAL_LEAST_ROUNDS: usize = 5;
/// The answer is not taken as clear before so many rounds, and so much time or `PLENTY_OF_ROUNDS`.
const ROUNDS_TO_BE_CLEAR: usize = 7;
const TIME_TO_BE_CLEAR: Duration = Duration::from_secs(2);
const PLENTY_OF_ROUNDS: usize = 40;
const MOST_ROUNDS: usize = 2000;
/// The output counts as stable once `system` has given it so often, and once more after the last round.
const RUNS_TO_BE_STABLE: usize = 5;
/// Memory over time is kept for this many rounds. Unless the user asks for more, only these leave a server idle.
const ROUNDS_WITH_A_TIMELINE: usize = 3;
/// By default a server stays idle for as long as its client took, within these bounds.
const USUAL_IDLE_SECONDS: (f64, f64) = (0.25, 1.0);

pub(crate) struct Settings {
    pub(crate) program: Program,
    pub(crate) duration: Option<Duration>,
    pub(crate) rounds: Option<usize>,
    pub(crate) timeout: Option<Duration>,
    pub(crate) idle: Option<Duration>,
    pub(crate) metrics: Vec<String>,
    pub(crate) goal: Option<String>,
    pub(crate) accepts_failure: bool,
    pub(crate) compares_output: bool,
    pub(crate) interrupt: Arc<AtomicBool>,
}

struct Session<'a> {
    settings: &'a Settings,
    runner: Runner<'a>,
    /// The first is `system`, with which the others are compared.
    candidates: Vec<Candidate>,
    readers: Vec<Reader>,
    /// How the program ends under `system`, and after how many seconds.
    usual: Option<(Ending, f64)>,
    notes: Vec<String>,
    progress: &'a mut dyn FnMut(f64, &str),
}

impl Session<'_> {
    fn subject(&self) -> &'static str {
        if self.settings.program.client.is_some() { "the client" } else { "the program" }
    }

    /// Takes the first run as the usual one, and holds every other to it.
    fn ensure_usual(&mut self, run: &Run) -> Result<(), Stop> {
        let account = with_last_lines(format!("{} {}", self.subject(), run.ending), &run.last_lines);
        let is_a_server = self.settings.program.client.is_some();
        match (self.usual, run.ending) {
            (Some((usual, _)), ending) if ending == usual => {}
            (Some((usual, _)), _) => {
                return Err(Stop::Failed(format!("{account}. At first, under system, it {usual}")));
            }
            (None, Ending::Exit(0)) => {}
            // Some programs answer with their status, as `diff` does. A program that has failed says why.
            (None, Ending::Exit(_)) if self.settings.accepts_failure || (!is_a_server && run.last_lines.is_empty()) => {
                self.notes.push(format!("under system {account}. The others are held to the same status"));
            }
            (None, Ending::Exit(_)) => return Err(Stop::Failed(format!("{account} (--ignore-failure accepts that)"))),
            (None, _) => return Err(Stop::Failed(account)),
        }
        if self.usual.is_none() {
            self.usual = Some((run.ending, run.figures.wall_seconds));
        }
        Ok(())
    }

    /// How long a server stays idle before the memory that it keeps is read.
    fn idle(&self) -> Option<Duration> {
        let (least, most) = USUAL_IDLE_SECONDS;
        let usual = self.usual.map(|(_, seconds)| Duration::from_secs_f64(seconds.clamp(least, most)));
        self.settings.program.client.as_ref().and(self.settings.idle.or(usual))
    }

    fn run(&mut self, index: usize, probe: Option<&mut Probe>, idle: Option<Duration>) -> Result<Run, Stop> {
        let hang = self.usual.map(|(_, seconds)| Duration::from_secs_f64(HANG_SECONDS + HANG_FACTOR * seconds));
        let is_first = self.usual.is_none();
        let waits = Waits { limit: self.settings.timeout.or(hang), idle };
        let mut run = self.runner.run(&self.candidates[index].allocator, probe, waits)?;
        self.ensure_usual(&run)?;
        if !self.readers.is_empty() {
            let readings = reading::read_all(&self.readers, &run.output()?)
                .map_err(|complaint| Stop::Failed(format!("{} {complaint}", self.subject())))?;
            // The first run shows which of the ready patterns fit this client, and which figures are times.
            if is_first {
                self.readers.retain_mut(|reader| {
                    readings
                        .get(&reader.metric.name)
                        .map(|reading| reader.metric.is_a_time = reading.is_a_time)
                        .is_some()
                });
            }
            run.figures.metrics = readings.into_iter().map(|(name, reading)| (name, reading.value)).collect();
        }
        Ok(run)
    }

    fn metrics(&self) -> Vec<OutputMetric> {
        self.readers.iter().map(|reader| reader.metric.clone()).collect()
    }

    /// With no `--goal`, it is the first metric that the user named, or a client's rate, or else the time.
    fn goal<'m>(&self, metrics: &'m [OutputMetric]) -> Result<Figure<'m>> {
        let implied = self.readers.iter().find(|reader| reader.is_required || reader.is_named("rps"));
        let name = self.settings.goal.as_ref().or(implied.map(|reader| &reader.metric.name));
        name.map_or(Ok(Figure::Wall), |name| Figure::named(name, metrics))
    }

    /// Passes `ask` an adviser on the rounds so far.
    fn consult<T>(&self, ask: impl FnOnce(&Adviser) -> T) -> Result<T> {
        let metrics = &self.metrics();
        let rows = &candidate::rows(&self.candidates, metrics);
        Ok(ask(&Adviser { rows, metrics, goal: self.goal(metrics)?, values_memory: self.settings.goal.is_none() }))
    }

    /// A failure ends one candidate's part, and under `system` the whole trial.
    fn unless_failed<T>(&mut self, index: usize, outcome: Result<T, Stop>) -> Result<Option<T>, Stop> {
        match outcome {
            Err(Stop::Failed(cause)) if index == SYSTEM => {
                Err(anyhow!("there is nothing to compare with: under system, {cause}").into())
            }
            Err(Stop::Failed(cause)) => {
                self.candidates[index].failure = Some(cause);
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    /// Runs the program once, and proves that the allocator serves it.
    fn warm_up(&mut self, index: usize) -> Result<(), Stop> {
        let mut probe = Probe::new()?;
        if self.run(index, Some(&mut probe), None)?.left_processes && index == SYSTEM {
            self.notes.push("the program leaves processes running, which are killed and not waited for".to_owned());
        }
        match probe.evidence(&self.candidates[index].allocator) {
            Err(cause) if index == SYSTEM => Err(anyhow!(
                "another allocator cannot be preloaded into this program, so there are no figures: {cause}"
            )
            .into()),
            Err(cause) => Err(Stop::Failed(format!("it was not in use: {cause}"))),
            Ok(evidence) if index == SYSTEM => {
                if !evidence.library.starts_with("libc.") && !evidence.library.starts_with("libc-") {
                    self.notes.push(format!(
                        "the program loads {} by itself, so that is its `system` here",
                        evidence.library
                    ));
                }
                self.notes.extend(evidence.notes);
                Ok(())
            }
            Ok(_) => Ok(()),
        }
    }

    /// Only a whole round counts, so that every candidate has a run beside each of `system`'s.
    fn round(&mut self, number: usize, done: f64) -> Result<(), Stop> {
        let mut order: Vec<usize> =
            (0..self.candidates.len()).filter(|&index| self.candidates[index].failure.is_none()).collect();
        // Each candidate gets every place in its turn, and does not always follow the same one.
        let shift = number / 2 % order.len();
        order.rotate_left(shift);
        if number % 2 == 1 {
            order.reverse();
        }
        let always_idles = self.settings.idle.is_some() || self.goal(&self.metrics())? == Figure::KeptMemory;
        let idle = self.idle().filter(|_| always_idles || number < ROUNDS_WITH_A_TIMELINE);
        let mut runs = Vec::new();
        for index in order {
            (self.progress)(done, &format!("round {}: {}", number + 1, self.candidates[index].allocator.name));
            let run = self.run(index, None, idle);
            if let Some(run) = self.unless_failed(index, run)? {
                runs.push((index, run));
            }
        }
        for (index, run) in runs {
            let candidate = &mut self.candidates[index];
            candidate.rounds.push(run.figures);
            candidate.output_hashes.push(run.output_hash);
            if number < ROUNDS_WITH_A_TIMELINE {
                candidate.timelines.push(run.timeline);
            }
        }
        Ok(())
    }

    /// The one output that `system` has given, if it has given no other.
    fn usual_output(&self) -> Option<u64> {
        let (&first, rest) = self.candidates[SYSTEM].output_hashes.split_first()?;
        rest.iter().all(|&hash| hash == first).then_some(first)
    }

    fn compare_outputs(&mut self) -> Result<(), Stop> {
        let Some(usual) = self.usual_output() else {
            self.notes
                .push(format!("the output of {} differs from run to run, so it was not compared", self.subject()));
            return Ok(());
        };
        let differs = |candidate: &Candidate| candidate.output_hashes.iter().any(|&hash| hash != usual);
        if !self.candidates.iter().any(differs) {
            return Ok(());
        }
        // An output with the time of day in it may have changed since `system` last ran.
        for _ in 0..RUNS_TO_BE_STABLE.saturating_sub(self.candidates[SYSTEM].rounds.len()).max(1) {
            let run = self.run(SYSTEM, None, None);
            if let Some(run) = self.unless_failed(SYSTEM, run)? {
                self.candidates[SYSTEM].output_hashes.push(run.output_hash);
            }
        }
        if self.usual_output().is_none() {
            return self.compare_outputs();
        }
        let cause =
            "its output differs from that under system, which is the same in every run; --ignore-output accepts that";
        for candidate in &mut self.candidates {
            if candidate.failure.is_none() && differs(candidate) {
                candidate.failure = Some(cause.to_owned());
            }
        }
        Ok(())
    }

    fn is_over(&self, rounds: usize, elapsed: Duration) -> Result<bool> {
        if let Some(wanted) = self.settings.rounds {
            return Ok(rounds >= wanted);
        }
        let least = if self.settings.duration.is_some() { LEAST_ROUNDS } else { USUAL_LEAST_ROUNDS };
        let time_is_up = rounds >= least && elapsed >= self.settings.duration.unwrap_or(USUAL_DURATION);
        let may_be_clear = rounds >= ROUNDS_TO_BE_CLEAR && (elapsed >= TIME_TO_BE_CLEAR || rounds >= PLENTY_OF_ROUNDS);
        Ok(time_is_up || rounds >= MOST_ROUNDS || (may_be_clear && self.consult(|adviser| adviser.is_clear())?))
    }

    fn run_all(&mut self) -> Result<(), Stop> {
        let started = Instant::now();
        for index in 0..self.candidates.len() {
            (self.progress)(0.0, &format!("warm-up: {}", self.candidates[index].allocator.name));
            let warmed = self.warm_up(index);
            self.unless_failed(index, warmed)?;
        }
        let mut rounds = 0;
        while !self.is_over(rounds, started.elapsed())? {
            let done = match self.settings.rounds {
                Some(wanted) => rounds as f64 / wanted as f64,
                None => started.elapsed().div_duration_f64(self.settings.duration.unwrap_or(USUAL_DURATION)).min(0.99),
            };
            self.round(rounds, done)?;
            rounds += 1;
        }
        // An output with measurements in it is expected to differ.
        if self.settings.compares_output && self.readers.is_empty() { self.compare_outputs() } else { Ok(()) }
    }
}

/// What to type to run `program` with `allocator`.
fn line_to_paste(allocator: &Preload, program: &str) -> String {
    // A library that was compiled for this run, or has a path that the loader cannot take, needs a place first.
    let lasting =
        |path: &String| if path.starts_with("/proc/") { "/path/to/the/library.so".to_owned() } else { path.clone() };
    let allocator = Preload { library: allocator.library.as_ref().map(lasting), ..allocator.clone() };
    let mut line = String::new();
    for (name, value) in environment(&allocator, None) {
        line += &format!("{}={} ", name.display(), shell_word(&value.to_string_lossy()));
    }
    line + program
}

/// `progress` gets the share that is done, and what is running now.
pub(crate) fn run(
    settings: &Settings,
    mut allocators: Vec<Preload>,
    notes: Vec<String>,
    progress: &mut dyn FnMut(f64, &str),
) -> Result<Trial> {
    let plain = allocators.iter().position(|allocator| allocator.library.is_none() && allocator.environment.is_empty());
    let system = match plain {
        Some(index) => allocators.remove(index),
        None => Preload::parse("system")?,
    };
    allocators.insert(SYSTEM, system);
    let words: Vec<String> = settings.program.command.iter().map(|word| shell_word(&word.to_string_lossy())).collect();
    let mut trial = Trial::begin(words.join(" "), notes);

    let has_a_client = settings.program.client.is_some();
    let mut session = Session {
        settings,
        runner: Runner::new(&settings.program, settings.interrupt.clone())?,
        candidates: allocators.into_iter().map(Candidate::new).collect(),
        readers: reading::readers(&settings.metrics, settings.goal.as_deref(), has_a_client)?,
        usual: None,
        notes: Vec::new(),
        progress,
    };
    let is_for_kept = session.goal(&session.metrics())? == Figure::KeptMemory;
    ensure!(has_a_client || !is_for_kept, "--goal kept is what a server keeps after its load, so it needs --while");
    match session.run_all() {
        Ok(()) => {}
        Err(Stop::Interrupted) => trial.interrupted = true,
        Err(Stop::Failed(cause)) => return Err(anyhow!(cause)),
        Err(Stop::Error(error)) => return Err(error),
    }
    trial.metrics = session.metrics();
    trial.goal = Some(session.goal(&trial.metrics)?.name().to_owned());
    trial.idle_seconds = session.idle().map(|idle| idle.as_secs_f64());
    trial.runs = candidate::rows(&session.candidates, &trial.metrics);
    trial.notes.append(&mut session.notes);
    if trial.interrupted {
        trial.advice = "It was interrupted, so there is no recommendation.".to_owned();
        return Ok(trial);
    }
    let (recommendation, advice) = session.consult(|adviser| adviser.advise())?;
    trial.recommendation = recommendation;
    trial.advice = advice;
    let best =
        session.candidates.iter().find(|candidate| Some(&candidate.allocator.name) == trial.recommendation.as_ref());
    trial.line = best.map(|best| line_to_paste(&best.allocator, &trial.program));
    Ok(trial)
}

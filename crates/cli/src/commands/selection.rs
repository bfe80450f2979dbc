//! What `run` and `check` do alike, before and after their work.

use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::{Result, bail};
use heapquake_driver::internal::{printable, split_specs};
use heapquake_driver::{Allocator, Results, Verdict};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::status::Status;
use crate::arguments::Selection;
use crate::{folder, terminal};

/// Applies `$selection` to a `Comparison` or a `Check`, which have the same builder methods.
macro_rules! configured {
    ($builder:expr, $selection:expr, $workloads:expr) => {{
        let selection = $selection;
        let mut builder = $builder.threads(selection.threads.clone()).seed(selection.seed).shard(selection.shard.0, selection.shard.1);
        for workload in $workloads {
            builder = builder.workload(workload);
        }
        $crate::commands::selection::set!(builder: ops = selection.ops, heap_size = selection.heap_size,
            memory_limit = selection.memory_limit, timeout = selection.timeout, shrink_time = selection.shrink_time);
        builder.interrupt($crate::commands::selection::catch_interrupt()?)
    }};
}

/// Calls each builder method whose option was given.
macro_rules! set {
    ($builder:ident: $($method:ident = $option:expr),*) => {
        $(if let Some(value) = $option {
            $builder = $builder.$method(value);
        })*
    };
}
pub(super) use {configured, set};

fn is_ignored(signal: i32) -> bool {
    let status = procfs::process::Process::myself().and_then(|process| process.status());
    status.is_ok_and(|status| status.sigign & (1 << (signal - 1)) != 0)
}

pub(super) fn catch_interrupt() -> Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    // Whoever started the command with `nohup` wants it to outlast the terminal.
    for signal in [SIGINT, SIGTERM].into_iter().chain((!is_ignored(SIGHUP)).then_some(SIGHUP)) {
        signal_hook::flag::register(signal, flag.clone())?;
    }
    Ok(flag)
}

/// One of the program's `own` allocators, or else what the spec names.
pub(super) fn named<'a>(spec: &str, own: &[Allocator<'a>]) -> Result<Allocator<'a>> {
    match own.iter().find(|own| own.name() == spec) {
        Some(own) => Ok(own.clone()),
        None => Ok(Allocator::parse(spec)?),
    }
}

/// A git commit's name in full, and as git shortens it.
pub(super) struct Commit {
    full: String,
    short: String,
}

impl Commit {
    /// That of the working folder, if git is installed and the folder is in a repository.
    pub(super) fn checked_out() -> Option<Self> {
        let ask = |form: &str| {
            let output = Command::new("git").args(["rev-parse", form, "HEAD"]).stdin(Stdio::null()).output().ok()?;
            output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned())
        };
        Some(Self { full: ask("--verify")?, short: ask("--short")? })
    }
}

impl Selection {
    /// Those named, or else `own` and `defaults`.
    pub(super) fn allocators<'a>(&self, own: &[Allocator<'a>], defaults: Vec<&str>) -> Result<Vec<Allocator<'a>>> {
        let is_own = |spec: &str| own.iter().any(|own| own.name() == spec);
        let lists = self.allocators.iter().map(String::as_str);
        let mut specs: Vec<&str> =
            lists.flat_map(|list| if is_own(list) { vec![list] } else { split_specs(list) }).collect();
        if specs.is_empty() {
            specs.extend(own.iter().map(Allocator::name));
            specs.extend(defaults);
        }
        let mut chosen: Vec<Allocator> = Vec::new();
        for spec in specs {
            if chosen.iter().all(|other| other.name() != spec) {
                chosen.push(named(spec, own)?);
            }
        }
        Ok(chosen)
    }

    /// Saves the results, and prints them as JSON or through `render`. They are printed even if
    /// they cannot be saved, so that nothing is lost.
    pub(super) fn deliver(
        &self,
        results: &mut Results,
        commit: Option<Commit>,
        render: fn(&Results) -> String,
    ) -> Result<()> {
        let (full, short) = commit.map(|Commit { full, short }| (full, short)).unzip();
        results.label = self.label.clone().filter(|label| !label.trim().is_empty()).or(short);
        results.commit = full;
        let saved = folder::save(&self.out, results);
        let printed =
            if self.json { terminal::print_data(&results.to_json()) } else { terminal::print(&render(results)) };
        // After a hang-up there may be no terminal to print on.
        if !results.interrupted {
            printed?;
        }
        results.notes.iter().for_each(|note| terminal::note(&format!("note: {}", printable(note))));
        terminal::note(&format!("Saved in {}", saved?.display()));
        Ok(())
    }
}

pub(super) fn status(results: &Results) -> Result<Status> {
    let any = |verdict| results.runs.iter().any(|run| run.verdict == verdict);
    if any(Verdict::Fail) {
        Ok(Status::Found)
    } else if results.interrupted {
        Ok(Status::Interrupted)
    } else if any(Verdict::Pass) {
        Ok(Status::Passed)
    } else {
        bail!(
            "nothing could be run: {}",
            results.runs.iter().find_map(|run| run.reason.as_deref()).unwrap_or("no cells")
        )
    }
}

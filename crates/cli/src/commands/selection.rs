//! What `run` and `check` do alike, before and after their work.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::{Result, bail};
use heapquake_driver::internal::default_allocators;
use heapquake_driver::{Allocator, Results, Verdict};
use signal_hook::consts::{SIGINT, SIGTERM};

use super::Status;
use crate::arguments::Selection;
use crate::terminal;

/// Applies `$selection` to a `Comparison` or a `Check`, which have the same builder methods.
macro_rules! configured {
    ($builder:expr, $selection:expr) => {{
        let selection = $selection;
        let mut builder = $builder.threads(selection.threads.clone()).seed(selection.seed);
        for workload in &selection.workloads {
            builder = builder.workload(heapquake_driver::Workload::load(workload)?);
        }
        $crate::commands::selection::set!(builder: ops = selection.ops, heap_size = selection.heap_size,
            memory_limit = selection.memory_limit, timeout = selection.timeout);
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

pub(super) fn catch_interrupt() -> Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, flag.clone())?;
    }
    Ok(flag)
}

impl Selection {
    /// Those named, or else `own` and perhaps the built-in ones.
    pub(super) fn allocators<'a>(&self, own: &[Allocator<'a>], with_built_in: bool) -> Result<Vec<Allocator<'a>>> {
        let mut specs: Vec<&str> = self.allocators.iter().map(String::as_str).collect();
        if specs.is_empty() {
            specs.extend(own.iter().map(Allocator::name));
            specs.extend(default_allocators().into_iter().filter(|_| with_built_in));
        }
        let mut chosen: Vec<Allocator> = Vec::new();
        for spec in specs {
            if chosen.iter().all(|other| other.name() != spec) {
                chosen.push(match own.iter().find(|own| own.name() == spec) {
                    Some(own) => own.clone(),
                    None => Allocator::parse(spec)?,
                });
            }
        }
        Ok(chosen)
    }

    /// Prints the results, as JSON or through `render`.
    pub(super) fn show(&self, results: &Results, render: fn(&Results) -> String) -> Result<()> {
        if self.json { terminal::print_data(&results.to_json()) } else { terminal::print(&render(results)) }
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

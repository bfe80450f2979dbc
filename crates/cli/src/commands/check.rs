//! `heapquake check`

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};
use heapquake_driver::internal::{default_allocators, refusal, without_guidance};
use heapquake_driver::{Allocator, Check, Workload};

use super::selection::{Commit, configured, set, status};
use super::status::Status;
use crate::arguments::CheckArguments;
use crate::report::{Format, junit};
use crate::{files, terminal};

/// The time for each allocator that is named.
const USUAL_DURATION: Duration = Duration::from_secs(24);
/// The time for each of the default allocators, when none is named.
const SURVEY_DURATION: Duration = Duration::from_secs(2);

pub(super) fn check(arguments: &CheckArguments, own: &[Allocator]) -> Result<Status> {
    let selection = &arguments.selection;
    let allocators = selection.allocators(own, if own.is_empty() { default_allocators() } else { Vec::new() })?;
    let usual = if selection.allocators.is_empty() && own.is_empty() { SURVEY_DURATION } else { USUAL_DURATION };
    // A file of the user's goes before a scenario of the same name.
    let is_a_scenario = |name: &&String| !Path::new(name).is_file() && Check::new().scenario(name).is_ok();
    let (scenarios, workloads): (Vec<&String>, Vec<&String>) = selection.workloads.iter().partition(is_a_scenario);
    let workloads = workloads.into_iter().map(|name| Workload::load(name)).collect::<Result<Vec<_>, _>>()?;
    let check = Check::new()
        .duration(arguments.duration.unwrap_or(usual))
        .fork_safety(arguments.fork)
        .fail_fast(arguments.fail_fast);
    let mut check = configured!(check, selection, workloads);
    for name in scenarios {
        check = check.scenario(name)?;
    }
    for allowed in &arguments.allowed {
        check = match allowed.split_once(':') {
            Some((kind, operation)) => check.allow_with(kind.parse()?, operation)?,
            None => check.allow(allowed.parse()?),
        };
    }
    set!(check: seeds = arguments.seeds, min_align = arguments.min_align, max_align = arguments.max_align, max_size = arguments.max_size);
    if arguments.arena {
        check = check.arena(true);
    }
    if arguments.no_steering {
        check = without_guidance(check);
    }
    files::ensure_writable(&selection.out)?;
    // A check that is killed must not leave the verdicts of an earlier one.
    if let Some(path) = &arguments.junit {
        files::ensure_can_be_written(path)?;
        files::write_atomically(path, junit::unfinished().as_bytes())?;
    }

    let commit = Commit::checked_out();
    let mut results = check.run_all(&allocators, terminal::progress::display())?;
    let delivered = selection.deliver(&mut results, commit, terminal::verdicts::check);
    if let Some(path) = &arguments.junit {
        files::write_atomically(path, Format::Junit.render(&results)?.as_bytes())?;
    }
    delivered?;
    match (status(&results), refusal(&results)) {
        (Ok(Status::Passed) | Err(_), Some(reason)) => bail!("the check is incomplete: {reason}"),
        (status, _) => status,
    }
}

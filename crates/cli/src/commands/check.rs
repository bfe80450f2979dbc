//! `heapquake check`

use std::time::Duration;

use anyhow::{Result, bail};
use heapquake_driver::internal::{default_allocators, refusal};
use heapquake_driver::{Allocator, Check};

use super::Status;
use super::selection::{configured, set, status};
use crate::arguments::CheckArguments;
use crate::report::Format;
use crate::{files, terminal};

pub(super) fn check(arguments: &CheckArguments, own: &[Allocator]) -> Result<Status> {
    let selection = &arguments.selection;
    let allocators = selection.allocators(own, if own.is_empty() { default_allocators() } else { Vec::new() })?;
    let usual = Duration::from_secs(if selection.allocators.is_empty() && own.is_empty() { 2 } else { 10 });
    let mut check =
        configured!(Check::new().duration(arguments.duration.unwrap_or(usual)).fork_safety(arguments.fork), selection);
    set!(check: seeds = arguments.seeds);
    files::ensure_writable(&selection.out)?;
    arguments.junit.iter().try_for_each(|path| files::ensure_can_be_written(path))?;

    let mut results = check.run_all(&allocators, terminal::progress::display())?;
    let delivered = selection.deliver(&mut results, terminal::verdicts::check);
    if let Some(path) = &arguments.junit {
        files::write_atomically(path, Format::Junit.render(&results)?.as_bytes())?;
    }
    delivered?;
    match (status(&results)?, refusal(&results)) {
        (Status::Passed, Some(reason)) => bail!("the check is incomplete: {reason}"),
        (status, _) => Ok(status),
    }
}

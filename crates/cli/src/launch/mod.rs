//! Running other programs under an allocator, and leaving none of them behind.

pub(crate) mod linked;
mod process;
pub(crate) mod procfs;
pub(crate) mod tree;

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::process::Command;

use anyhow::Result;
use heapquake_driver::internal::{Preload, preloadable_allocators, printable, split_specs};
pub(crate) use process::{Ending, Process};

/// A value for `LD_PRELOAD`: `libraries`, and then those that the user preloads already.
pub(crate) fn preload_list(libraries: impl IntoIterator<Item = String>) -> OsString {
    let all: Vec<OsString> = libraries.into_iter().map(OsString::from).chain(std::env::var_os("LD_PRELOAD")).collect();
    all.join(OsStr::new(":"))
}

/// The variables that give a program this allocator, with the library `first` loaded before it.
pub(crate) fn environment(allocator: &Preload, first: Option<String>) -> Vec<(OsString, OsString)> {
    let (own_preloads, settings): (Vec<_>, Vec<_>) =
        allocator.environment.iter().cloned().partition(|(name, _)| name == "LD_PRELOAD");
    let mut variables: Vec<_> = settings.into_iter().map(|(name, value)| (name.into(), value.into())).collect();
    let own_preloads = own_preloads.into_iter().map(|(_, value)| value);
    let libraries: Vec<String> = first.into_iter().chain(allocator.library.clone()).chain(own_preloads).collect();
    if !libraries.is_empty() {
        variables.push(("LD_PRELOAD".into(), preload_list(libraries)));
    }
    variables
}

/// The allocators in `lists`, or else every one at hand. For each usual one that is missing, `notes` gets a
/// hint on installing it.
pub(crate) fn candidates(lists: &[String], notes: &mut Vec<String>) -> Result<Vec<Preload>> {
    let mut chosen: Vec<Preload> = Vec::new();
    for spec in lists.iter().flat_map(|list| split_specs(list)) {
        if chosen.iter().all(|other| other.name != spec) {
            chosen.push(Preload::parse(spec)?);
        }
    }
    if !lists.is_empty() {
        return Ok(chosen);
    }
    for name in preloadable_allocators() {
        match Preload::parse(name) {
            Ok(allocator) => chosen.push(allocator),
            Err(error) => notes.push(error.to_string()),
        }
    }
    Ok(chosen)
}

pub(crate) fn in_a_shell(line: &str) -> Command {
    let mut command = Command::new("/bin/sh");
    command.args(["-c", line]);
    command
}

/// The last lines that a program wrote to `file`, on one line.
pub(crate) fn last_lines(file: &File) -> String {
    const MOST_BYTES: u64 = 300;
    let len = file.metadata().map_or(0, |metadata| metadata.len());
    let mut tail = vec![0; len.min(MOST_BYTES) as usize];
    _ = file.read_exact_at(&mut tail, len.saturating_sub(MOST_BYTES));
    let tail = String::from_utf8_lossy(&tail);
    let lines: Vec<&str> = tail.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
    printable(&lines[lines.len().saturating_sub(2)..].join(" / "))
}

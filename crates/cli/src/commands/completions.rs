//! `heapquake completions`

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;

use super::status::Status;
use crate::arguments::Arguments;

pub(super) fn completions(shell: Shell) -> Result<Status> {
    let mut text = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "heapquake", &mut text);
    crate::terminal::print_data(&String::from_utf8(text)?)?;
    Ok(Status::Passed)
}

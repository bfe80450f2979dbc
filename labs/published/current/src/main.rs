//! Surveys current releases of Rust allocators. Each must get the verdict that the table gives it.

#[cfg(test)]
mod confirm;
mod entry;
mod heaps;
#[cfg(test)]
#[path = "../../known.rs"]
mod known;
#[allow(dead_code, reason = "its runner is for the faulty releases")]
#[path = "../../lab.rs"]
mod lab;
#[path = "../../shapes.rs"]
mod shapes;
mod table;
#[path = "../../tlsf.rs"]
mod tlsf;

use std::process::ExitCode;
use std::time::Duration;

const USAGE: &str = "usage: published-current [--list] [--duration 5m] [WORD]...
A word selects the entries that have it in their name or their shape.";

#[derive(Default)]
struct Options {
    lists: bool,
    duration: Option<Duration>,
    words: Vec<String>,
}

fn options() -> Result<Options, String> {
    let mut options = Options::default();
    let mut arguments = std::env::args().skip(1);
    while let Some(argument) = arguments.next() {
        match argument.as_str() {
            "--list" => options.lists = true,
            "--duration" => {
                let duration = humantime::parse_duration(&arguments.next().unwrap_or_default());
                options.duration = Some(duration.map_err(|error| format!("--duration: {error}"))?);
            }
            option if option.starts_with('-') => return Err(format!("there is no option {option}")),
            _ => options.words.push(argument),
        }
    }
    Ok(options)
}

fn survey() -> Result<ExitCode, String> {
    let Options { lists, duration, words } = options()?;
    let mut entries = table::entries();
    if let Some(word) = words.iter().find(|word| !entries.iter().any(|entry| entry.matches(word))) {
        return Err(format!("no entry has {word:?} in its name or its shape"));
    }
    entries.retain(|entry| words.is_empty() || words.iter().any(|word| entry.matches(word)));
    if lists {
        entries.iter().for_each(|entry| println!("{entry}"));
        return Ok(ExitCode::SUCCESS);
    }
    let surprises = entries.iter().filter(|entry| !entry.survey(duration)).count();
    println!("{} checked, {surprises} unexpected", entries.len());
    Ok(if surprises == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn main() -> ExitCode {
    survey().unwrap_or_else(|error| {
        eprintln!("{error}\n{USAGE}");
        ExitCode::from(2)
    })
}

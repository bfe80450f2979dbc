//! `misuse`: what each allocator does about a program's mistakes.

mod mistakes;

use std::io::Write;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::Result;
use heapquake_driver::internal::Preload;
pub(crate) use mistakes::MISTAKES;
use rustix::process::{DumpableBehavior, set_dumpable_behavior};
use serde::Serialize;

use crate::launch::tree::Tree;
use crate::launch::{Ending, Process, environment, last_lines};

/// A small block, one above most thread caches, and one that many allocators map by itself.
pub(crate) const SIZES: [usize; 3] = [32, 4 << 10, 1 << 20];
/// The first argument of this program when it is started to make a mistake. The name and the size follow.
const COMMIT: &str = "--commit-heapquake-mistake";
/// A process that takes longer hangs.
const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Outcome {
    /// The allocator wrote a message, and ended the program.
    Stopped,
    /// The allocator wrote a message, and let the program go on.
    Reported,
    Crashed,
    Hung,
    Unnoticed,
    /// The process ended before it came to the mistake.
    NotTried,
}

#[derive(Serialize)]
pub(crate) struct Attempt {
    pub(crate) allocator: String,
    pub(crate) mistake: &'static str,
    pub(crate) size: usize,
    pub(crate) outcome: Outcome,
    pub(crate) ending: Option<String>,
    pub(crate) message: String,
}

/// Makes a mistake and exits, if this process was started for that.
pub(crate) fn commit_if_asked() {
    let words: Vec<String> = std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned()).collect();
    let [flag, name, size] = &words[..] else { return };
    let mistake = MISTAKES.iter().find(|mistake| mistake.name == name);
    let (COMMIT, Some(mistake), Ok(size)) = (flag.as_str(), mistake, size.parse()) else { return };
    _ = set_dumpable_behavior(DumpableBehavior::NotDumpable);
    // What the allocator said as it started is no answer to the mistake.
    _ = rustix::fs::ftruncate(std::io::stderr(), 0);
    _ = rustix::fs::seek(std::io::stderr(), rustix::fs::SeekFrom::Start(0));
    _ = writeln!(std::io::stdout(), "{COMMIT}");
    // SAFETY: this process was started only to see what becomes of it. It ends without running the
    // allocator's destructors, whose statistics would read as a message.
    unsafe {
        mistake.commit(size);
        libc::_exit(0)
    }
}

fn attempt(allocator: &Preload, mistake: &'static str, size: usize) -> Result<Attempt> {
    let (output, errors) = (tempfile::tempfile()?, tempfile::tempfile()?);
    let mut command = Command::new("/proc/self/exe");
    command.args([COMMIT, mistake, &size.to_string()]).envs(environment(allocator, None));
    let _tree = Tree::begin()?;
    let mut process =
        Process::start(command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(errors.try_clone()?))?;
    let ending = process.end_within(TIMEOUT).map(|(ending, _)| ending);
    let message = last_lines(&errors);
    let outcome = match ending {
        _ if output.metadata()?.len() == 0 => Outcome::NotTried,
        None => Outcome::Hung,
        Some(Ending::Exit(0)) if message.is_empty() => Outcome::Unnoticed,
        Some(Ending::Exit(0)) => Outcome::Reported,
        Some(_) if message.is_empty() => Outcome::Crashed,
        Some(_) => Outcome::Stopped,
    };
    let ending = ending.map(|ending| ending.to_string());
    Ok(Attempt { allocator: allocator.name.clone(), mistake, size, outcome, ending, message })
}

/// Every mistake at every size, for one allocator after another.
pub(crate) fn attempt_all(allocators: &[Preload], progress: &mut dyn FnMut(f64, &str)) -> Result<Vec<Attempt>> {
    let total = allocators.len() * MISTAKES.len() * SIZES.len();
    let mut attempts = Vec::new();
    for allocator in allocators {
        for mistake in &MISTAKES {
            progress(attempts.len() as f64 / total as f64, &format!("{}: {}", allocator.name, mistake.name));
            for size in SIZES {
                attempts.push(attempt(allocator, mistake.name, size)?);
            }
        }
    }
    Ok(attempts)
}

//! The `heapquake` command, as a user runs it.

mod compare;
mod history;
mod libraries;
mod planted;
mod ranking;
mod record;
mod report;
mod run;
mod scaling;
mod shapes;
mod soak;
mod step;
mod sweep;
mod tail;
mod trial;
mod verdicts;

use std::path::PathBuf;
use std::process::{Command, Output};

use serde_json::Value;

/// An empty folder to work in.
struct Desk(tempfile::TempDir);

struct Outcome {
    status: Option<i32>,
    stdout: String,
    stderr: String,
}

impl Desk {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), contents).unwrap();
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// `words` is split at spaces.
    fn command(&self, words: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_heapquake"));
        command.env_remove("COLUMNS").args(words.split_whitespace()).current_dir(self.0.path());
        command
    }

    fn heapquake(&self, words: &str) -> Outcome {
        self.command(words).output().unwrap().into()
    }

    /// The folders that runs left under `results`, oldest first.
    fn saved(&self) -> Vec<String> {
        let entries = std::fs::read_dir(self.path("results")).into_iter().flatten();
        let mut folders: Vec<_> =
            entries.map(|entry| format!("results/{}", entry.unwrap().file_name().display())).collect();
        folders.sort();
        folders
    }
}

impl From<Output> for Outcome {
    fn from(output: Output) -> Self {
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self { status: output.status.code(), stdout: text(output.stdout), stderr: text(output.stderr) }
    }
}

impl Outcome {
    #[track_caller]
    fn exits(self, status: i32) -> Self {
        assert_eq!(self.status, Some(status), "{}{}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    fn refuses(self, cause: &str) {
        assert!(self.stderr.contains(cause), "{}", self.stderr);
        assert_eq!(self.exits(2).stdout, "");
    }

    fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap()
    }
}

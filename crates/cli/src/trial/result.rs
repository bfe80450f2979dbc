//! What `try` found. Its JSON form is the result file.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use heapquake_driver::internal::{empty_results, read_text};
use heapquake_driver::{Machine, Verdict};
use serde::{Deserialize, Serialize};

const FORMAT: u64 = 1;
/// This value of `kind` tells the file from the result of `run` or `check`.
const KIND: &str = "try";
const MAX_BYTES: u64 = 512 << 20;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Figures {
    pub(crate) wall_seconds: f64,
    pub(crate) cpu_seconds: f64,
    pub(crate) page_faults: u64,
    pub(crate) peak_rss_bytes: u64,
}

/// A figure over that of `system`, with its 95% interval.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Ratio {
    pub(crate) ratio: f64,
    pub(crate) low: f64,
    pub(crate) high: f64,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Ratios {
    pub(crate) wall: Option<Ratio>,
    pub(crate) cpu: Option<Ratio>,
    pub(crate) page_faults: Option<Ratio>,
    pub(crate) peak_rss: Option<Ratio>,
}

/// One allocator. Its figures are medians over the rounds, and a row that fails has none.
#[derive(Serialize, Deserialize)]
pub(crate) struct Row {
    pub(crate) allocator: String,
    pub(crate) verdict: Verdict,
    pub(crate) reason: Option<String>,
    pub(crate) wall_seconds: Option<f64>,
    pub(crate) cpu_seconds: Option<f64>,
    pub(crate) page_faults: Option<u64>,
    pub(crate) peak_rss_bytes: Option<u64>,
    pub(crate) against_system: Ratios,
    pub(crate) rounds: Vec<Figures>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Trial {
    format: u64,
    kind: String,
    pub(crate) version: String,
    pub(crate) command: String,
    pub(crate) started: String,
    pub(crate) interrupted: bool,
    pub(crate) machine: Machine,
    /// The program and its arguments, as words of a shell.
    pub(crate) program: String,
    pub(crate) recommendation: Option<String>,
    /// The conclusion, in sentences.
    pub(crate) advice: String,
    /// The program's command line with the recommended allocator.
    pub(crate) line: Option<String>,
    pub(crate) notes: Vec<String>,
    /// The first is `system`.
    pub(crate) runs: Vec<Row>,
}

impl Trial {
    pub(super) fn begin(program: String, notes: Vec<String>) -> Self {
        let results = empty_results();
        Self {
            format: FORMAT,
            kind: KIND.to_owned(),
            version: results.version,
            command: results.command,
            started: results.started,
            interrupted: false,
            machine: results.machine,
            program,
            recommendation: None,
            advice: String::new(),
            line: None,
            notes,
            runs: Vec::new(),
        }
    }

    pub(crate) fn to_json(&self) -> Result<String> {
        Ok(serde_json::to_string(self)? + "\n")
    }

    /// Returns `None` if the file is anything but a result of `try`.
    pub(crate) fn load(path: &Path) -> Result<Option<Self>> {
        #[derive(Deserialize)]
        struct Head {
            format: u64,
            kind: String,
        }
        // A pipe can be read only once, and is left to the reader of other results.
        if !path.is_file() {
            return Ok(None);
        }
        let file = std::fs::File::open(path).ok();
        let Some(text) = file.and_then(|file| read_text(file, MAX_BYTES).ok()) else { return Ok(None) };
        let Some(head) = serde_json::from_str::<Head>(&text).ok().filter(|head| head.kind == KIND) else {
            return Ok(None);
        };
        let (path, format) = (path.display(), head.format);
        ensure!(
            format == FORMAT,
            "{path}: the result is in format {format}, and this release reads {FORMAT}; upgrade Heapquake"
        );
        serde_json::from_str(&text).map(Some).with_context(|| format!("{path}: this result of `try` is damaged"))
    }
}

//! What `try` found. Its JSON form is the result file.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use heapquake_driver::internal::{empty_results, read_text};
use heapquake_driver::{Machine, Ratio, Verdict};
use serde::{Deserialize, Serialize};

const FORMAT: u64 = 1;
/// This value of `kind` tells the file from the result of `run` or `check`.
const KIND: &str = "try";
const MAX_BYTES: u64 = 512 << 20;

/// One run.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Figures {
    pub(crate) wall_seconds: f64,
    pub(crate) cpu_seconds: f64,
    pub(crate) page_faults: u64,
    pub(crate) peak_rss_bytes: u64,
    /// What a server still holds once it has been idle. Only some rounds wait for that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) kept_rss_bytes: Option<u64>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) metrics: BTreeMap<String, f64>,
}

/// A figure that is read from the output of the client, or else of the program.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct OutputMetric {
    pub(crate) name: String,
    pub(crate) higher_is_better: bool,
    /// A time is stored in seconds.
    pub(crate) is_a_time: bool,
}

/// Each figure over that of `system`, with its 95% interval.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Ratios {
    pub(crate) wall: Option<Ratio>,
    pub(crate) cpu: Option<Ratio>,
    pub(crate) page_faults: Option<Ratio>,
    pub(crate) peak_rss: Option<Ratio>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) kept_rss: Option<Ratio>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) metrics: BTreeMap<String, Ratio>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Sample {
    pub(crate) seconds: f64,
    pub(crate) rss_bytes: u64,
}

/// The memory of one run, from the start of the program or of its client.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Timeline {
    /// When the program or its client ended. Later samples are of an idle server.
    pub(crate) load_seconds: f64,
    pub(crate) samples: Vec<Sample>,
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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) kept_rss_bytes: Option<u64>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) metrics: BTreeMap<String, f64>,
    pub(crate) against_system: Ratios,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) timeline: Option<Timeline>,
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
    /// The figure that was optimised, as `--goal` names it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) goal: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) metrics: Vec<OutputMetric>,
    /// How long a server was left idle before the memory that it keeps was read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) idle_seconds: Option<f64>,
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
            goal: None,
            metrics: Vec::new(),
            idle_seconds: None,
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

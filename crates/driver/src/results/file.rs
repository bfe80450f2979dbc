//! Reading and writing the result file.

use std::fs::File;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::model::{FORMAT, Results};
use crate::input::InputError;
use crate::input::text::read_text;

pub(super) const MAX_BYTES: u64 = 512 << 20;

/// `path`, or the result file in it if it is a folder.
pub(super) fn file_at(path: &Path) -> PathBuf {
    if path.is_dir() { path.join("result.json") } else { path.to_owned() }
}

impl Results {
    /// The result file's text.
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("a result has only strings as keys") + "\n"
    }

    /// Reads a result file's text, of this release or an earlier one.
    pub fn from_json(text: &str) -> Result<Self, InputError> {
        #[derive(Deserialize)]
        struct Version {
            format: u64,
            #[serde(default)]
            kind: String,
        }
        let unreadable = |error: serde_json::Error| {
            let cause = if error.is_eof() { "the result is cut short" } else { "this is not a Heapquake result" };
            InputError::at_line(error.line().max(1), format!("{cause} ({error})"))
        };
        // The version comes first, because a newer file may differ in any other way.
        let Version { format, kind } = serde_json::from_str(text).map_err(unreadable)?;
        match format {
            _ if kind == "try" => Err(InputError::new("this is a result of `try`, which only `report` reads")),
            FORMAT => serde_json::from_str(text).map_err(unreadable),
            0 => Err(InputError::new("there is no result format 0")),
            newer => Err(InputError::new(format!(
                "the result is in format {newer}, which is newer than this release's format {FORMAT}; upgrade Heapquake"
            ))),
        }
    }

    /// Reads a result file, or the `result.json` in a folder.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, InputError> {
        let path = file_at(path.as_ref());
        let text = File::open(&path).map_err(InputError::new).and_then(|file| read_text(file, MAX_BYTES));
        text.and_then(|text| Self::from_json(&text)).map_err(|error| error.in_file(path.display()))
    }
}

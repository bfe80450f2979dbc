//! A run that did not come to its end.

/// Why a run has no figures.
pub(super) enum Stop {
    Interrupted,
    /// The allocator may be to blame.
    Failed(String),
    Error(anyhow::Error),
}

impl<E: Into<anyhow::Error>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Error(error.into())
    }
}

pub(super) fn with_last_lines(what: String, last_lines: &str) -> String {
    if last_lines.is_empty() { what } else { format!("{what}, after it wrote: {last_lines}") }
}

//! Figures and verdicts in words, the same in the terminal and in every report.

mod figures;
mod names;
mod notes;

pub(crate) use figures::*;
pub(crate) use names::*;
pub(crate) use notes::*;

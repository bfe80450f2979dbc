//! Figures and verdicts in words, the same in the terminal and in every report.

mod contention;
mod figures;
mod names;
mod notes;
mod overall;
mod scaling;
mod tail;

pub(crate) use figures::*;
pub(crate) use names::*;
pub(crate) use notes::*;
pub(crate) use overall::*;
pub(crate) use scaling::*;
pub(crate) use tail::*;

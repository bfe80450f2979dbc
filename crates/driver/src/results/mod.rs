//! What a run or a check found. Its JSON form is the result file.

mod file;
mod machine;
pub(crate) mod merge;
mod metric;
mod model;
pub(crate) mod outline;
mod tail;

pub use machine::Machine;
pub use metric::{Metric, estimate_apart, estimator_for};
pub use model::*;
pub use tail::{Cause, TailCause};

//! From rounds of measurement to a ratio, its interval and a verdict.

mod estimator;
mod ratio;
mod sequence;
mod summary;

pub use estimator::Estimator;
pub use ratio::{Judgement, Ratio};
pub use summary::median;

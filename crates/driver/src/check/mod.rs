//! Correctness alone, over many seeds.

mod acceptance;
mod batch;
mod campaign;
mod findings;
mod guidance;
mod leaks;
mod limits;
mod options;
mod refusals;
mod run;
mod rust;
mod scenario;
mod table;
mod test_case;
mod trial;

pub use options::Check;
pub use run::{refusal, scenarios, without_guidance};
pub use rust::{check, check_allocator, check_region};

//! The passes that explain latency. Each runs the same ops as the latency pass, in a process of its own, since each
//! disturbs what another would measure.

mod accounting;
mod ledger;
mod sampling;
mod slices;
mod split;

pub(crate) use ledger::Accounts;
pub(crate) use sampling::{Activity, Samples};
pub(crate) use slices::Slices;
pub(crate) use split::{Part, is_a_wait};

//! Playing a plan on a subject: one worker loop, and an observer for each kind of pass.

mod activity;
mod audit;
mod caller;
mod channel;
mod count;
mod factory;
mod gate;
mod growth;
mod live;
#[cfg(feature = "full")]
mod meter;
mod observer;
pub(crate) mod ordered;
#[cfg(feature = "full")]
mod pace;
pub(crate) mod passes;
mod pattern;
#[cfg(feature = "full")]
pub(crate) mod processes;
mod rules;
mod sample;
mod signals;
#[cfg(feature = "full")]
pub(crate) mod tail;
mod thread_pool;
#[cfg(feature = "full")]
mod time;
#[cfg(feature = "full")]
mod timetable;
mod verify;
mod wait;
mod worker;

pub(crate) use factory::{Factory, Maker, Subject};
pub(crate) use growth::GrowthLimits;
#[cfg(feature = "full")]
pub use meter::OwnTime;
pub(crate) use rules::Terms;
pub(crate) use sample::HUGE;
#[cfg(feature = "full")]
pub(crate) use time::CallKind;

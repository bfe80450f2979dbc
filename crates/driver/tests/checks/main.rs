//! Checking Rust allocators, sound and broken, through the driver's public interface.

mod broken;
#[path = "../common/mod.rs"]
mod common;
mod faults;
mod rust_allocators;

use common::{profile, unhurried};

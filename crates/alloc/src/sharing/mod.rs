//! How threads take turns on a strategy.

pub(crate) mod adapter;
#[cfg(feature = "std")]
mod arena;
#[cfg(feature = "std")]
mod arenas;
mod lazy;
pub(crate) mod lock;
mod locked;
#[cfg(all(test, feature = "std"))]
mod models;
pub(crate) mod word;

pub use lazy::Lazy;
pub use lock::{Lock, SpinLock};
pub use locked::Locked;
#[cfg(feature = "std")]
pub use {arenas::Arenas, lock::Mutex};

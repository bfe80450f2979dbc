//! Allocators by name, and the way to make a subject of each.

mod adapter;
mod api;
#[cfg(feature = "full")]
pub(crate) mod c_source;
mod capabilities;
mod definition;
#[cfg(feature = "full")]
mod library;
#[cfg(feature = "full")]
mod pool;
#[cfg(feature = "full")]
pub(crate) mod preload;
#[cfg(feature = "full")]
pub(crate) mod registry;
#[cfg(feature = "full")]
pub(crate) mod spec;
#[cfg(feature = "full")]
pub(crate) mod stepping;

pub use adapter::Adapter;
pub use api::AnyAllocator;
pub(crate) use capabilities::{CallSite, Interface, Threads};
pub use definition::Allocator;
pub(crate) use definition::Extent;

//! How an allocator differs from one that any thread may call, and that finds its own memory.

use std::panic::Location;

use crate::event::Hook;
use crate::system::guarded::Placement;

#[derive(Clone, Default)]
pub(crate) struct Capabilities {
    pub(crate) threads: Threads,
    /// How regions are laid out, for an allocator that is made on a region of ours.
    pub(crate) placement: Option<Placement>,
    /// Whether the allocator has calls that change a block's alignment.
    pub(crate) realigns: bool,
    /// One hook of each kind that the allocator has.
    pub(crate) hooks: Vec<Hook>,
    /// The largest block that the allocator may be asked for.
    pub(crate) max_size: Option<u64>,
    /// Whether the heap grows as on `sbrk`, and so need not join what is freed with what it has not yet taken.
    pub(crate) only_grows: bool,
    /// Whether the heap says how much of its region it has taken.
    pub(crate) reports_use: bool,
    /// Whether the allocator is called through closures, which hide its code from breakpoints.
    pub(crate) is_behind_closures: bool,
    pub(crate) call_site: Option<CallSite>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Threads {
    #[default]
    Any,
    /// The allocator is checked on one thread, and measured under a lock of ours.
    Locked,
    One,
}

/// Where the user's program makes a Rust allocator, so that a test can make it in the same way.
#[derive(Clone)]
pub(crate) struct CallSite {
    pub(crate) interface: Interface,
    pub(crate) call: &'static Location<'static>,
    /// Each method of an adapter that was called, by its name.
    pub(crate) methods: Vec<(&'static str, &'static Location<'static>)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Interface {
    Global,
    FreshGlobal,
    GlobalOnRegion,
    Allocator,
    Owning,
    OnRegion,
    Offsets,
}

impl CallSite {
    #[track_caller]
    pub(crate) fn here(interface: Interface) -> Self {
        Self { interface, call: Location::caller(), methods: Vec::new() }
    }
}

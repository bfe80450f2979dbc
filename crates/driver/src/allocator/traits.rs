//! How an allocator differs from one that any thread may call, and that finds its own memory.

use std::panic::Location;

use crate::event::Hook;
use crate::system::guarded::Placement;

#[derive(Clone, Default)]
pub(crate) struct Traits {
    pub(crate) threads: Threads,
    /// It is made on a region that is given to it.
    pub(crate) placement: Option<Placement>,
    /// It has calls that change a block's alignment.
    pub(crate) realigns: bool,
    /// One of each kind that it has.
    pub(crate) hooks: Vec<Hook>,
    /// It is asked for no larger block.
    pub(crate) max_size: Option<u64>,
    /// Like a heap on `sbrk`, it need not join what is freed with what it has not yet taken.
    pub(crate) only_grows: bool,
    /// It says how much of its region it has taken.
    pub(crate) reports_use: bool,
    pub(crate) is_behind_closures: bool,
    pub(crate) written: Option<Written>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Threads {
    #[default]
    Any,
    /// It is checked on one thread, and measured under a lock of ours.
    Locked,
    One,
}

/// Where the user's program makes a Rust allocator, so that a test can make it in the same way.
#[derive(Clone)]
pub(crate) struct Written {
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

impl Written {
    #[track_caller]
    pub(crate) fn here(interface: Interface) -> Self {
        Self { interface, call: Location::caller(), methods: Vec::new() }
    }
}

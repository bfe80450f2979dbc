//! Schedule points: the places inside the allocator where a thread can be preempted. Breakpoints implement them,
//! and a policy knows nothing of that.

use crate::code::breakpoints;
use crate::code::exchange::{Exchange, Registers, Word};

/// The point at which a thread has stopped.
#[derive(Clone, Copy)]
pub(super) struct Point {
    pub(super) site: u32,
    /// The word that the thread is about to compare and swap, if the site is one of those that are watched.
    pub(super) exchanged: Option<Word>,
}

impl Point {
    /// `watched` is sorted by site.
    pub(super) fn at_breakpoint(site: u32, registers: &Registers, watched: &[Exchange]) -> Self {
        let index = watched.binary_search_by_key(&site, |exchange| exchange.site).ok();
        Self { site, exchanged: index.map(|index| watched[index].word(registers)) }
    }
}

/// There are no points until the allocator's code is loaded.
pub(super) fn are_available() -> bool {
    breakpoints::is_installed()
}

/// Stops the next thread that comes to `site`.
///
/// # Safety
/// The site is one of those in the allocator's code map.
pub(super) unsafe fn enable(site: u32) {
    // SAFETY: the sites of a code map are starts of instructions.
    unsafe { breakpoints::set(site, true) }
}

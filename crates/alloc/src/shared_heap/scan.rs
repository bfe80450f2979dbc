//! Going through every block in short turns, so that other processes get the lock in between.
//!
//! The bookmark is the used block at which the scan goes on. Only freeing that block can remove its header, and
//! that moves the bookmark to the next. One scan at a time has the bookmark.

use core::ops::ControlFlow::{self, Break, Continue};
use core::time::Duration;
use std::time::Instant;

use super::format::{BOOKMARK, Preamble};
use super::journal::{Unwatched, Witness};
use super::participants::Participant;
use super::tag::Tag;
use super::transaction::{Transaction, transaction};
use crate::block::header::{FIRST, NONE, pack, unpack};
use crate::region::Region;

/// How long a scan keeps the lock at a time.
const TURN: Duration = Duration::from_micros(200);
/// The lock is not fair, so this gives those that sleep on it the time to wake.
const PAUSE: Duration = Duration::from_micros(50);
const BLOCKS_BETWEEN_CLOCKS: usize = 32;
const MOST_SCANS: usize = 64;

/// What a scan looks for, and what it does with each such block.
pub(super) trait Search<W> {
    /// Whether nothing is left to find. The scan asks whenever the heap may have changed.
    fn is_over(&self, heap: &Transaction<W>) -> bool;
    fn wants(&self, heap: &Transaction<W>, tag: Tag) -> bool;
    /// Each call is a transaction of its own.
    fn visit(&mut self, heap: &mut Transaction<W>, at: usize);
}

/// Changes each block that a participant holds.
pub(super) struct EachBlockOf<F> {
    holder: Participant,
    change: F,
}

impl<F> EachBlockOf<F> {
    pub(super) fn new<W>(holder: Participant, change: F) -> Self
    where
        F: FnMut(&mut Transaction<W>, usize),
    {
        Self { holder, change }
    }
}

impl<W: Witness, F: FnMut(&mut Transaction<W>, usize)> Search<W> for EachBlockOf<F> {
    fn is_over(&self, heap: &Transaction<W>) -> bool {
        heap.count_of(self.holder) == 0
    }

    fn wants(&self, _: &Transaction<W>, tag: Tag) -> bool {
        tag.slot == self.holder.slot
    }

    fn visit(&mut self, heap: &mut Transaction<W>, at: usize) {
        (self.change)(heap, at);
    }
}

/// Runs `take_away` on each of a participant's blocks, until it has none. A block that is resized meanwhile can
/// move behind the bookmark, and takes another scan.
pub(super) fn empty_slot(
    mapping: &Region,
    holder: Participant,
    take_away: impl FnMut(&mut Transaction<Unwatched>, usize),
) {
    let mut search = EachBlockOf::new(holder, take_away);
    // In a damaged heap the count may never reach zero.
    for _ in 0..MOST_SCANS {
        if !scan(mapping, &mut search) {
            return;
        }
    }
}

/// Visits, in the order of their addresses, the wanted blocks that stay where they are meanwhile.
/// Returns false if the search was over before it began.
pub(super) fn scan(mapping: &Region, search: &mut impl Search<Unwatched>) -> bool {
    if transaction(mapping, |heap| search.is_over(heap)) {
        return false;
    }
    // SAFETY: the mapping is a heap's.
    let preamble = unsafe { Preamble::of(mapping) };
    if !preamble.is_current() {
        // A program that knows only format 1 would not move the bookmark.
        _ = transaction(mapping, |heap| heap.scan_turn(true, search, || false));
        return true;
    }
    // SAFETY: whoever made the heap current reset this mutex. A dead scan leaves nothing to mend.
    let _scanning = unsafe { preamble.scan_mutex.lock(|| {}) };
    let mut is_first = true;
    loop {
        let progress = transaction(mapping, |heap| {
            let started = Instant::now();
            heap.scan_turn(is_first, search, || started.elapsed() > TURN)
        });
        if progress.is_break() {
            return true;
        }
        is_first = false;
        std::thread::sleep(PAUSE);
    }
}

impl<W: Witness> Transaction<'_, W> {
    /// The first used block from `at` on, which may be the closing one. No two free blocks touch.
    fn used_from(&self, at: usize) -> usize {
        let header = self.header(at);
        if header.is_free() { at + header.size() } else { at }
    }

    fn used_after(&self, at: usize) -> usize {
        self.used_from(at + self.header(at).size())
    }

    pub(super) fn clear_bookmark(&mut self) {
        self.set_control(BOOKMARK, pack(NONE));
    }

    #[cold]
    pub(super) fn move_bookmark_past(&mut self, at: usize) {
        self.set_control(BOOKMARK, pack(self.used_after(at)));
    }

    /// Scans until the time is up, from the start or from the bookmark. Returns `Break` at the end of the scan.
    pub(super) fn scan_turn(
        &mut self,
        from_start: bool,
        search: &mut impl Search<W>,
        time_is_up: impl Fn() -> bool,
    ) -> ControlFlow<()> {
        let mut at = if from_start { self.used_from(FIRST) } else { unpack(self.control(BOOKMARK)) };
        let mut is_over = search.is_over(self);
        let mut passed = 0;
        while !is_over && self.header(at).size() > 0 {
            passed += 1;
            if passed % BLOCKS_BETWEEN_CLOCKS == 0 && time_is_up() {
                self.set_control(BOOKMARK, pack(at));
                return Continue(());
            }
            if search.wants(self, self.tag(at)) {
                // The visit may free the next block too.
                self.move_bookmark_past(at);
                search.visit(self, at);
                is_over = search.is_over(self);
                self.commit();
                at = unpack(self.control(BOOKMARK));
            } else {
                at = self.used_after(at);
            }
        }
        self.clear_bookmark();
        Break(())
    }
}

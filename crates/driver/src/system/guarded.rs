//! A region for a heap under test, with canaries and guard pages on both sides.

use std::ffi::c_void;
use std::io;
use std::ops::Range;
use std::ptr::null_mut;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use rustix::mm::{MapFlags, MprotectFlags, ProtFlags, mmap_anonymous, mprotect, munmap};
use rustix::param::page_size;

use super::watch::StatusPage;
use crate::fault::{Fault, FaultKind};

pub(crate) const CANARY: u8 = 0xc3;
/// A region's lead counts from a multiple of this, so that its alignment is the same in every play.
pub(crate) const BASE_ALIGNMENT: usize = 4 << 20;
/// Of a larger region only the ends are filled with garbage.
const MOST_GARBAGE: usize = 8 << 20;

/// How a heap's regions are laid out.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Placement {
    /// A region may start at any address.
    pub(crate) is_odd: bool,
    /// Whether a new region is filled with garbage.
    pub(crate) is_dirty: bool,
    /// Whether a region lies below 2 GiB, for code that keeps a pointer in 32 bits.
    pub(crate) is_low: bool,
    /// The bytes by which it can be extended.
    pub(crate) spare: usize,
}

/// The size alone decides where a region lies and what it holds, so a script and a size replay a fault.
fn scrambled(size: usize) -> usize {
    size.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32
}

impl Placement {
    pub(crate) const HOSTILE: Self = Self { is_odd: true, is_dirty: true, is_low: false, spare: 0 };
    pub(crate) const PLAIN: Self = Self { is_odd: false, is_dirty: false, is_low: false, spare: 0 };

    /// The distance from the base to the region's start.
    pub(crate) fn lead(self, size: usize) -> usize {
        if !self.is_odd || (size.is_power_of_two() && size >= page_size()) {
            return 0;
        }
        let choice = scrambled(size) % 4;
        let pages = scrambled(size) / 4 % 8;
        let bytes = scrambled(size) / 32 % page_size();
        let within_a_page = match choice {
            _ if size.is_multiple_of(page_size()) => 0,
            0 => 0,
            1 => size.next_multiple_of(page_size()) - size,
            2 => bytes / 16 * 16,
            _ => bytes,
        };
        pages * page_size() + within_a_page
    }

    /// The pages that can be written, counted in bytes from the base.
    pub(crate) fn open(self, size: usize) -> Range<usize> {
        let lead = self.lead(size);
        lead / page_size() * page_size()..(lead + size + self.spare).next_multiple_of(page_size())
    }

    /// The byte that a region is filled with.
    pub(crate) fn garbage(self, size: usize) -> u8 {
        if self.is_dirty { [0xa5, 0xff, 0x01, 0x5a, 0x80][scrambled(size) / 7 % 5] } else { 0 }
    }
}

pub(crate) struct GuardedRegion {
    mapping: *mut c_void,
    mapped: usize,
    /// The pages that can be written. All of them but the region itself hold canaries.
    open: Range<*mut u8>,
    start: *mut u8,
    size: AtomicUsize,
    largest_size: usize,
    garbage: u8,
}

// SAFETY: the mapping belongs to no thread, and only `size` ever changes.
unsafe impl Sync for GuardedRegion {}

impl GuardedRegion {
    pub(crate) fn new(size: usize, placement: Placement) -> io::Result<Self> {
        let lead = placement.lead(size);
        let largest_size = size + placement.spare;
        let Range { start: first, end: last } = placement.open(size);
        let mapped = last + 2 * BASE_ALIGNMENT;
        let mapping = reserve(mapped, placement.is_low)?;
        let base = mapping.cast::<u8>().map_addr(|address| (address + 1).next_multiple_of(BASE_ALIGNMENT));
        let region = Self {
            mapping,
            mapped,
            open: base.wrapping_add(first)..base.wrapping_add(last),
            start: base.wrapping_add(lead),
            size: AtomicUsize::new(size),
            largest_size,
            garbage: placement.garbage(size),
        };
        // SAFETY: all of these bytes lie in the new mapping, which is made writable first.
        unsafe {
            mprotect(region.open.start.cast(), last - first, MprotectFlags::READ | MprotectFlags::WRITE)?;
            region.open.start.write_bytes(CANARY, lead - first);
            region.start.add(size).write_bytes(CANARY, last - lead - size);
            if placement.is_dirty {
                let each_end = if size <= MOST_GARBAGE { size.div_ceil(2) } else { MOST_GARBAGE / 16 };
                region.start.write_bytes(region.garbage, each_end);
                region.start.add(size - each_end).write_bytes(region.garbage, each_end);
            }
        }
        if let Some(status_page) = StatusPage::own() {
            let marks = [region.start.addr(), region.start.addr() + size, mapping.addr(), mapping.addr() + mapped];
            for (place, address) in status_page.region.iter().chain(&status_page.guarded).zip(marks) {
                place.store(address, Relaxed);
            }
        }
        Ok(region)
    }

    pub(crate) fn start(&self) -> *mut u8 {
        self.start
    }

    pub(crate) fn size(&self) -> usize {
        self.size.load(Relaxed)
    }

    /// The addresses that it has once it is fully extended.
    pub(crate) fn widest(&self) -> Range<usize> {
        self.start.addr()..self.start.addr() + self.largest_size
    }

    /// Adds up to `bytes` at its end, and returns how many.
    pub(crate) fn extend(&self, bytes: usize) -> usize {
        let size = self.size();
        let added = bytes.min(self.largest_size - self.size());
        // SAFETY: the added bytes are spare bytes of the open pages.
        unsafe { self.start.add(size).write_bytes(self.garbage, added) };
        self.size.store(size + added, Relaxed);
        added
    }

    pub(crate) fn check_canaries(&self) -> Result<(), Fault> {
        let end = self.start.wrapping_add(self.size());
        for (side, from, to) in [("before", self.open.start, self.start), ("after", end, self.open.end)] {
            // SAFETY: these bytes are open, and no sound heap touches them.
            let canaries = unsafe { std::slice::from_raw_parts(from, to.addr() - from.addr()) };
            if canaries.chunks(4096).all(|chunk| *chunk == [CANARY; 4096][..chunk.len()]) {
                continue;
            }
            let changed = || (0..canaries.len()).filter(|&offset| canaries[offset] != CANARY);
            let message = format!(
                "it wrote {} bytes {side} its region of {} bytes at {:?}, the first at {:#x}",
                changed().count(),
                self.size(),
                self.start,
                from.addr() + changed().next().unwrap_or(0)
            );
            return Err(Fault::new(FaultKind::OutOfBounds, message));
        }
        Ok(())
    }
}

fn reserve(bytes: usize, is_low: bool) -> io::Result<*mut c_void> {
    const LOW_ADDRESS: usize = 1 << 28;
    let wish = if is_low { std::ptr::without_provenance_mut(LOW_ADDRESS) } else { null_mut() };
    // SAFETY: without `FIXED` an address is only a wish, so no mapping is replaced.
    Ok(unsafe { mmap_anonymous(wish, bytes, ProtFlags::empty(), MapFlags::PRIVATE | MapFlags::NORESERVE) }?)
}

impl Drop for GuardedRegion {
    fn drop(&mut self) {
        // SAFETY: the mapping is this region's own, and each owner drops its heap first.
        _ = unsafe { munmap(self.mapping, self.mapped) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_byte_on_either_side_is_noticed() {
        let placement = Placement { spare: 100, ..Placement::HOSTILE };
        let size = (1..).find(|&size| placement.lead(size) % 2 == 1).unwrap();
        for (offset, side) in [(-1, "before"), (size as isize + 3, "after")] {
            let region = GuardedRegion::new(size, placement).unwrap();
            assert_eq!(region.extend(3), 3);
            // SAFETY: the region itself, and then a canary.
            unsafe {
                region.start().write_bytes(0, size + 3);
                region.check_canaries().unwrap();
                region.start().offset(offset).write(0);
            }
            assert!(region.check_canaries().unwrap_err().message.contains(side));
        }
    }
}

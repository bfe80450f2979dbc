//! Making, resizing and ending mappings.

use rustix::mm::MapFlags;

use super::address_map;
use super::segment::{Mapping, PageSize, pointer};
use super::units::SEGMENT;
use crate::os;

/// # Safety
/// A mapping of ours starts at `address`.
#[inline]
pub(super) unsafe fn at(address: usize) -> &'static Mapping {
    // SAFETY: the caller's promise.
    unsafe { &*core::ptr::with_exposed_provenance(address) }
}

/// A new mapping of `len` bytes. If `align` is above `SEGMENT`, it starts that much before a multiple of it.
/// With no `page_size`, the system's default holds.
pub(super) fn map(len: usize, align: usize, page_size: Option<PageSize>) -> Option<&'static Mapping> {
    let unwanted = align.saturating_sub(SEGMENT);
    let start = os::map(len.checked_add(unwanted)?, align.max(SEGMENT), MapFlags::PRIVATE).ok()?;
    let address = start.as_ptr().expose_provenance() + unwanted;
    // The advice has to come before the first write.
    if let Some(page_size) = page_size {
        os::set_huge_pages(pointer(address), len, page_size == PageSize::Huge);
    }
    // SAFETY: the mapping is new, and zeroes are a valid `Mapping`.
    let mapping = unsafe {
        os::unmap(start, unwanted);
        at(address)
    };
    mapping.len.set(len);
    address_map::register(address);
    Some(mapping)
}

/// # Safety
/// Nothing leads to the mapping at `address` any more.
pub(super) unsafe fn unmap(address: usize) {
    address_map::unregister(address);
    // SAFETY: the caller's promise.
    unsafe { os::unmap(pointer(address), at(address).len.get()) }
}

/// Resizes a mapping without copying it, and returns where it is now.
///
/// # Safety
/// Nothing else leads to the mapping at `address`. That address is not used again if this succeeds.
pub(super) unsafe fn resize(address: usize, len: usize, may_move: bool) -> Option<&'static Mapping> {
    address_map::unregister(address);
    // SAFETY: the caller's promise.
    unsafe {
        let moved = os::remap(pointer(address), at(address).len.get(), len, may_move.then_some(SEGMENT));
        let moved = moved.map(|start| at(start.as_ptr().expose_provenance()));
        address_map::register(moved.map_or(address, Mapping::address));
        moved?.len.set(len);
        moved
    }
}

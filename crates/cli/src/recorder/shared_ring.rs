//! A ring in a file that has no name.

use std::fs::File;
use std::io;
use std::ops::Deref;
use std::sync::atomic::Ordering::Relaxed;

use memmap2::MmapRaw;

use super::ring::Ring;
use crate::files::memory_file;

pub(super) struct SharedRing {
    pub(super) file: File,
    mapping: MmapRaw,
}

impl SharedRing {
    pub(super) fn new() -> io::Result<Self> {
        let file = memory_file("heapquake-ring", &[])?;
        file.set_len(size_of::<Ring>() as u64)?;
        let ring = Self { mapping: MmapRaw::map_raw(&file)?, file };
        ring.recorder.store(std::process::id(), Relaxed);
        Ok(ring)
    }
}

impl Deref for SharedRing {
    type Target = Ring;

    fn deref(&self) -> &Ring {
        // SAFETY: the mapping is as large as a ring, which is only atomics.
        unsafe { &*self.mapping.as_ptr().cast() }
    }
}

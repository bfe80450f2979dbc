//! glibc's calls for tuning the heap and asking about it.

use std::ffi::c_int;

use crate::Heap;

/// The layout of `mallinfo` with `int`, and of `mallinfo2` with `size_t`.
#[repr(C)]
#[derive(Default)]
struct Info<T> {
    arena: T,
    ordblks: T,
    smblks: T,
    hblks: T,
    hblkhd: T,
    usmblks: T,
    fsmblks: T,
    uordblks: T,
    fordblks: T,
    keepcost: T,
}

fn info<T: Default>(convert: fn(usize) -> T) -> Info<T> {
    let statistics = Heap.statistics();
    let arena = statistics.segment_bytes + statistics.spare_bytes;
    Info {
        arena: convert(arena),
        hblks: convert(statistics.huge_blocks),
        hblkhd: convert(statistics.huge_bytes),
        uordblks: convert(statistics.block_bytes),
        fordblks: convert(arena.saturating_sub(statistics.block_bytes)),
        keepcost: convert(statistics.spare_bytes),
        ..Info::default()
    }
}

#[unsafe(no_mangle)]
extern "C" fn mallinfo2() -> Info<usize> {
    info(|bytes| bytes)
}

/// The figures wrap around, as glibc's do.
#[unsafe(no_mangle)]
extern "C" fn mallinfo() -> Info<c_int> {
    info(|bytes| bytes as c_int)
}

#[unsafe(no_mangle)]
extern "C" fn malloc_stats() {
    let Info { arena, hblks, hblkhd, uordblks, .. } = info(|bytes| bytes);
    let format = c"Total (incl. mmap):\nsystem bytes     = %10zu\nin use bytes     = %10zu\nmmap regions     = %10zu\n";
    let mut text = [0; 160];
    // SAFETY: the format fits its arguments, and what it makes fits the buffer.
    unsafe {
        let len =
            libc::snprintf(text.as_mut_ptr(), text.len(), format.as_ptr(), arena + hblkhd, uordblks + hblkhd, hblks);
        libc::write(libc::STDERR_FILENO, text.as_ptr().cast(), len.max(0) as usize);
    }
}

/// There is no top of the heap to leave `_pad` bytes at.
#[unsafe(no_mangle)]
extern "C" fn malloc_trim(_pad: usize) -> c_int {
    Heap.trim().into()
}

/// The parameters tune glibc's own design. Each is accepted, and changes nothing.
#[unsafe(no_mangle)]
extern "C" fn mallopt(_parameter: c_int, _value: c_int) -> c_int {
    1
}

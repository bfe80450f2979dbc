//! The C malloc interface as a subject.

use std::ffi::{c_int, c_void};
use std::hint::black_box;
use std::ptr::null_mut;

use super::{Calls, Contract, Promises};
use crate::plan::Align;

type Aligned = unsafe extern "C" fn(usize, usize) -> *mut c_void;

/// The functions of one malloc implementation.
#[derive(Clone, Copy)]
pub(crate) struct CSubject {
    pub(super) malloc: unsafe extern "C" fn(usize) -> *mut c_void,
    pub(super) free: unsafe extern "C" fn(*mut c_void),
    pub(super) calloc: unsafe extern "C" fn(usize, usize) -> *mut c_void,
    pub(super) realloc: unsafe extern "C" fn(*mut c_void, usize) -> *mut c_void,
    pub(super) posix_memalign: Option<unsafe extern "C" fn(*mut *mut c_void, usize, usize) -> c_int>,
    pub(super) aligned_alloc: Option<Aligned>,
    pub(super) memalign: Option<Aligned>,
    pub(super) usable_size: Option<unsafe extern "C" fn(*mut c_void) -> usize>,
}

impl CSubject {
    /// The malloc that this process was linked with.
    pub(crate) fn system() -> Self {
        // Hidden from the compiler, which knows these functions and would reason about them.
        black_box(Self {
            malloc: libc::malloc,
            free: libc::free,
            calloc: libc::calloc,
            realloc: libc::realloc,
            posix_memalign: Some(libc::posix_memalign),
            aligned_alloc: Some(libc::aligned_alloc),
            memalign: Some(libc::memalign),
            usable_size: Some(libc::malloc_usable_size),
        })
    }

    pub(crate) fn promises(&self) -> Promises {
        let aligns = self.posix_memalign.is_some() || self.memalign.or(self.aligned_alloc).is_some();
        Promises {
            contract: Contract::C {
                aligned_alloc: self.aligned_alloc.is_some(),
                usable_size: self.usable_size.is_some(),
            },
            max_align: (!aligns).then_some(16),
        }
    }

    fn malloc_aligned(&self, size: usize, align: Align) -> *mut u8 {
        let at_least_a_pointer = align.bytes().max(size_of::<usize>());
        let mut block = null_mut();
        // SAFETY: the alignment is a power of two, and a multiple of a pointer's size.
        unsafe {
            match (self.posix_memalign, self.memalign, self.aligned_alloc) {
                (Some(call), ..) if call(&mut block, at_least_a_pointer, size) == 0 => block.cast(),
                (Some(_), ..) => null_mut(),
                (None, Some(call), _) => call(at_least_a_pointer, size).cast(),
                (None, None, Some(call)) => {
                    let whole = size.checked_next_multiple_of(at_least_a_pointer);
                    whole.map_or(null_mut(), |size| call(at_least_a_pointer, size).cast())
                }
                // `max_align` keeps the alignment to what malloc gives a block of that size.
                (None, None, None) => (self.malloc)(size.max(align.bytes())).cast(),
            }
        }
    }
}

// SAFETY: the promise of the C standard, and of POSIX.
unsafe impl Calls for CSubject {
    #[inline]
    fn malloc(&self, size: usize, align: Align) -> *mut u8 {
        // SAFETY: malloc takes any size.
        if align == Align::NATURAL { unsafe { (self.malloc)(size).cast() } } else { self.malloc_aligned(size, align) }
    }

    #[inline]
    fn calloc(&self, size: usize, align: Align) -> *mut u8 {
        if align == Align::NATURAL {
            return self.calloc_array(1, size);
        }
        // C has no aligned calloc, so programs do this.
        let block = self.malloc_aligned(size, align);
        if !block.is_null() {
            // SAFETY: a new block of `size` bytes.
            unsafe { block.write_bytes(0, size) };
        }
        block
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, _: usize, _: Align, new_size: usize) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { (self.realloc)(block.cast(), new_size).cast() }
    }

    #[inline]
    unsafe fn free(&self, block: *mut u8, _: usize, _: Align) {
        // SAFETY: the caller's promise.
        unsafe { (self.free)(block.cast()) }
    }

    #[inline]
    fn calloc_array(&self, count: usize, size: usize) -> *mut u8 {
        // SAFETY: calloc takes any factors.
        unsafe { (self.calloc)(count, size).cast() }
    }

    fn aligned_alloc(&self, size: usize, align: Align) -> *mut u8 {
        match self.aligned_alloc {
            // SAFETY: since C17, a size or alignment that it does not support only fails.
            Some(call) => unsafe { call(align.bytes(), size).cast() },
            None => self.malloc_aligned(size, align),
        }
    }

    fn check_error_codes(&self) -> Result<u64, String> {
        // SAFETY: null may be freed, and resized.
        unsafe {
            (self.free)(null_mut());
            let block = (self.realloc)(null_mut(), 1);
            if block.is_null() && self.serves(1) {
                return Err("realloc(NULL, 1) fails where malloc(1) succeeds".to_owned());
            }
            (self.free)(block);
        }
        let Some(posix_memalign) = self.posix_memalign else { return Ok(3) };
        let alignments = [0, 1, 4, 8, 12, 16, 24, 48, 64, 4095, 4096];
        for (align, size) in alignments.into_iter().map(|align: usize| (align, 10)).chain([(64, 1 << 62)]) {
            let mut block = null_mut();
            // SAFETY: a bad alignment is an error that it must report.
            let code = unsafe { posix_memalign(&mut block, align, size) };
            let valid = align.is_power_of_two() && align >= size_of::<usize>();
            if valid == (code == libc::EINVAL) || (code == 0 && block.is_null()) {
                let owed = if valid { "a block or ENOMEM" } else { "EINVAL" };
                return Err(format!(
                    "posix_memalign(&p, {align}, {size}) returns {code} with p = {block:?}; POSIX asks for {owed}"
                ));
            }
        }
        Ok(15)
    }

    unsafe fn usable_size(&self, block: *mut u8) -> Option<usize> {
        // SAFETY: the caller's promise.
        self.usable_size.map(|call| unsafe { call(block.cast()) })
    }
}

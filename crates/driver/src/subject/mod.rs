//! The allocator under test, as the workers see it.

pub(crate) mod adapted;
pub(crate) mod c;
pub(crate) mod library;
pub(crate) mod null;
pub(crate) mod pool;
pub(crate) mod rust;
mod symbols;

use heapquake_alloc::Heap;
use serde::{Deserialize, Serialize};

use crate::call::{Align, Call, Defined, Family, Function, Property};
use crate::event::Hook;
use crate::fault::Fault;
use crate::system::guarded::GuardedRegion;

/// Whose rules an allocator follows where C and Rust differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Contract {
    /// Every block has the alignment asked for, or else `natural`, and realloc keeps it.
    Rust { natural: usize },
    /// With no alignment asked for, and after a realloc, a block is aligned for what fits in it.
    C { defined: Defined },
}

/// What an allocator is held to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Promises {
    pub(crate) contract: Contract,
    pub(crate) max_align: Option<usize>,
}

impl Promises {
    pub(crate) fn of_library(defined: Defined) -> Self {
        Self { contract: Contract::C { defined }, max_align: (!defined.aligns()).then_some(16) }
    }
}

impl Contract {
    pub(crate) fn is_c(self) -> bool {
        matches!(self, Self::C { .. })
    }

    /// The alignment owed to a block of `size` that was first requested with `align`.
    pub(crate) fn alignment(self, size: usize, align: Align, resized: bool) -> usize {
        match self {
            Self::Rust { natural } if align == Align::NATURAL => natural,
            Self::C { .. } if align == Align::NATURAL || resized => 1 << size.clamp(1, 16).ilog2(),
            _ => align.bytes(),
        }
    }
}

/// The calls of an allocator. Any size and alignment may be passed; failure is a null pointer.
///
/// # Safety
/// The driver writes to returned blocks, so this carries the promise of the `GlobalAlloc` or the C
/// library behind it. A broken promise is undefined behaviour, which is why cells run in a child.
pub(crate) unsafe trait Calls: Sync {
    fn malloc(&self, size: usize, align: Align) -> *mut u8;

    fn calloc(&self, size: usize, align: Align) -> *mut u8;

    /// A null result for a `new_size` of 0 means that the block is freed.
    ///
    /// # Safety
    /// As for `free`.
    unsafe fn realloc(&self, block: *mut u8, size: usize, align: Align, new_size: usize) -> *mut u8;

    /// # Safety
    /// `block` is live, with its latest size and its first alignment.
    unsafe fn free(&self, block: *mut u8, size: usize, align: Align);

    /// `malloc` for the timed loops. A Rust allocator has its code compiled into them.
    #[inline(always)]
    fn malloc_inline(&self, size: usize, align: Align) -> *mut u8
    where
        Self: Sized,
    {
        self.malloc(size, align)
    }

    /// # Safety
    /// As for `free`.
    #[inline(always)]
    unsafe fn free_inline(&self, block: *mut u8, size: usize, align: Align)
    where
        Self: Sized,
    {
        // SAFETY: the caller's promise.
        unsafe { self.free(block, size, align) }
    }

    /// Makes any call that allocates. Returns the block and its family.
    fn allocate(&self, call: Call) -> (*mut u8, Family) {
        allocate_by_role(self, call)
    }

    /// Makes any call whose role is that of `realloc`.
    ///
    /// # Safety
    /// As for `free`.
    unsafe fn reallocate(&self, call: Call, block: *mut u8, size: usize, align: Align) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { self.realloc(block, size, align, call.bytes_owed()) }
    }

    /// Frees a block through the form of `function` that suits its family.
    ///
    /// # Safety
    /// As for `free`, and the family is the block's.
    unsafe fn release(&self, _function: Function, block: *mut u8, size: usize, align: Align, _family: Family) {
        // SAFETY: the caller's promise.
        unsafe { self.free(block, size, align) }
    }

    /// # Safety
    /// `block` is live, and has that size.
    unsafe fn usable_size(&self, _block: *mut u8, _size: usize) -> Option<usize> {
        None
    }

    /// Gives a block another size and alignment. With `zeroed`, what it grows by is zero.
    ///
    /// # Safety
    /// As for `free`.
    unsafe fn resize(&self, block: *mut u8, old: (usize, Align), new: (usize, Align), zeroed: bool) -> *mut u8 {
        let moved = if zeroed { self.calloc(new.0.max(1), new.1) } else { self.malloc(new.0.max(1), new.1) };
        if !moved.is_null() {
            // SAFETY: the caller's promise, and both blocks have that many bytes.
            unsafe {
                moved.copy_from(block, old.0.min(new.0));
                self.free(block, old.0, old.1);
            }
        }
        moved
    }

    /// A heap that has no such operation does nothing.
    ///
    /// # Safety
    /// After a reset, no earlier block is used.
    unsafe fn hook(&self, _hook: Hook) {}

    fn has_reset(&self) -> bool {
        false
    }

    /// The region that was made for it, if one was.
    fn region(&self) -> Option<&GuardedRegion> {
        None
    }

    /// A broken promise that only the subject itself could see, in a call since this was last asked.
    fn complaint(&self) -> Option<Fault> {
        None
    }

    /// The heap's own check of itself, if it has one that is not part of [`Heap`].
    fn self_check(&self) -> Result<(), String> {
        Ok(())
    }

    /// How much of its region it has taken so far, if it says.
    fn used_bytes(&self) -> Option<u64> {
        None
    }

    /// Whether a request for `size` bytes succeeds. The block is freed again.
    fn serves(&self, size: u64) -> bool {
        let block = self.malloc(size as usize, Align::NATURAL);
        if !block.is_null() {
            // SAFETY: the block was just allocated with this size and alignment.
            unsafe { self.free(block, size as usize, Align::NATURAL) };
        }
        !block.is_null()
    }

    /// Checks what no plan can: how the calls answer bad arguments. Returns the number of calls.
    fn check_error_codes(&self) -> Result<u64, String> {
        Ok(0)
    }

    /// The addresses at which its code begins.
    fn entry_points(&self) -> Vec<usize> {
        Vec::new()
    }

    /// The structure behind the calls, if it can be inspected.
    fn heap(&self) -> Option<&dyn Heap> {
        None
    }
}

/// Serves `call` with the basic function of its role, for an allocator that lacks the function itself.
fn allocate_by_role(subject: &(impl Calls + ?Sized), call: Call) -> (*mut u8, Family) {
    let (size, zeroes) = (call.bytes_owed(), call.function.has(Property::Zeroes));
    (if zeroes { subject.calloc(size, call.align) } else { subject.malloc(size, call.align) }, Family::Other)
}

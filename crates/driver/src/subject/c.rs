//! The C malloc interface as a subject. A call that a library lacks is made of those that it has.

use std::ffi::{c_int, c_void};
use std::hint::black_box;
use std::ptr::{null, null_mut};

use super::symbol::{Defined, SYMBOLS, Symbol};
use super::{Calls, Origin, errno};
use crate::plan::{Align, Function};

type Malloc = unsafe extern "C" fn(usize) -> *mut u8;
type Free = unsafe extern "C" fn(*mut u8);
type TwoSizes = unsafe extern "C" fn(usize, usize) -> *mut u8;
type Realloc = unsafe extern "C" fn(*mut u8, usize) -> *mut u8;
type PosixMemalign = unsafe extern "C" fn(*mut *mut u8, usize, usize) -> c_int;
/// `std::nothrow_t` has no contents, so any address can stand for a reference to one.
type Nothrow = *const u8;

/// The functions of one malloc implementation.
#[derive(Clone, Copy)]
pub(crate) struct CSubject {
    malloc: Malloc,
    free: Free,
    /// The address of each symbol's function, or null where the library lacks it.
    functions: [*const c_void; SYMBOLS.len()],
}

// SAFETY: the pointers are those of functions, which any thread may call.
unsafe impl Sync for CSubject {}
// SAFETY: the pointers are those of functions, which belong to no thread.
unsafe impl Send for CSubject {}

unsafe extern "C" {
    fn valloc(size: usize) -> *mut c_void;
    fn pvalloc(size: usize) -> *mut c_void;
}

fn out_of_memory() -> *mut u8 {
    errno::set(libc::ENOMEM);
    null_mut()
}

impl CSubject {
    /// `None` if `malloc` or `free` is missing.
    ///
    /// # Safety
    /// `find` gives null, or a function that stays loaded and has the type that its symbol implies.
    pub(super) unsafe fn new(find: impl Fn(Symbol) -> *const c_void) -> Option<Self> {
        // Hidden from the compiler, which knows these functions and would reason about them.
        let functions = black_box(std::array::from_fn(|index| find(Symbol(index))));
        // SAFETY: the caller's promise. A function pointer's `None` is null.
        unsafe {
            let malloc = std::mem::transmute::<*const c_void, Option<Malloc>>(functions[Symbol::MALLOC.0])?;
            let free = std::mem::transmute::<*const c_void, Option<Free>>(functions[Symbol::FREE.0])?;
            Some(Self { malloc, free, functions })
        }
    }

    /// The malloc that this process was linked with.
    pub(crate) fn system() -> Self {
        let find = |symbol| match symbol {
            Symbol::MALLOC => libc::malloc as *const c_void,
            Symbol::FREE => libc::free as _,
            Symbol::CALLOC => libc::calloc as _,
            Symbol::REALLOC => libc::realloc as _,
            Symbol::POSIX_MEMALIGN => libc::posix_memalign as _,
            Symbol::ALIGNED_ALLOC => libc::aligned_alloc as _,
            Symbol::MEMALIGN => libc::memalign as _,
            Symbol::VALLOC => valloc as _,
            Symbol::PVALLOC => pvalloc as _,
            Symbol::USABLE_SIZE => libc::malloc_usable_size as _,
            Symbol::REALLOCARRAY => libc::reallocarray as _,
            _ => null(),
        };
        // SAFETY: each is the C library's function of that name.
        unsafe { Self::new(find) }.expect("the C library has malloc and free")
    }

    pub(crate) fn defined(&self) -> Defined {
        Symbol::all().filter(|&symbol| self.has(symbol)).collect()
    }

    fn has(&self, symbol: Symbol) -> bool {
        !self.functions[symbol.0].is_null()
    }

    /// # Safety
    /// `F` is the type of a pointer to that function.
    #[inline]
    unsafe fn function<F: Copy>(&self, symbol: Symbol) -> Option<F> {
        // SAFETY: the caller's promise.
        self.has(symbol).then(|| unsafe { std::mem::transmute_copy(&self.functions[symbol.0]) })
    }

    fn malloc_aligned(&self, size: usize, align: Align) -> *mut u8 {
        let at_least_a_pointer = align.bytes().max(size_of::<usize>());
        // SAFETY: the alignment is a power of two, and a multiple of a pointer's size.
        unsafe {
            if let Some(posix_memalign) = self.function::<PosixMemalign>(Symbol::POSIX_MEMALIGN) {
                let mut block = null_mut();
                let code = posix_memalign(&mut block, at_least_a_pointer, size);
                if code == 0 {
                    return block;
                }
                errno::set(code);
                null_mut()
            } else if let Some(memalign) = self.function::<TwoSizes>(Symbol::MEMALIGN) {
                memalign(at_least_a_pointer, size)
            } else if let Some(aligned_alloc) = self.function::<TwoSizes>(Symbol::ALIGNED_ALLOC) {
                let whole = size.checked_next_multiple_of(at_least_a_pointer);
                whole.map_or_else(out_of_memory, |size| aligned_alloc(at_least_a_pointer, size))
            } else {
                // `max_align` keeps the alignment to what malloc gives a block of that size.
                (self.malloc)(size.max(align.bytes()))
            }
        }
    }

    /// C has no aligned calloc, so programs do this.
    fn malloc_and_zero(&self, size: usize, align: Align) -> *mut u8 {
        let block = self.malloc(size, align);
        if !block.is_null() && (size as u64) < crate::plan::IMPOSSIBLE_SIZE {
            // SAFETY: a new block of `size` bytes.
            unsafe { block.write_bytes(0, size) };
        }
        block
    }

    /// `None` if the library lacks this operator, or the `delete` that goes with it.
    fn operator_new(&self, array: bool, nothrow: bool, size: usize, align: Align) -> Option<*mut u8> {
        let (aligned, tag) = (align != Align::NATURAL, &0u8 as Nothrow);
        if !self.has(Symbol::operator_delete(array, aligned, false)) {
            return None;
        }
        let new = Symbol::operator_new(array, aligned, nothrow);
        // SAFETY: each type is that of the operator with these arguments. One that throws ends the process.
        let block = unsafe {
            match (aligned, nothrow) {
                (false, false) => self.function::<Malloc>(new)?(size),
                (true, false) => self.function::<TwoSizes>(new)?(size, align.bytes()),
                (false, true) => self.function::<unsafe extern "C" fn(usize, Nothrow) -> *mut u8>(new)?(size, tag),
                (true, true) => self.function::<unsafe extern "C" fn(usize, usize, Nothrow) -> *mut u8>(new)?(
                    size,
                    align.bytes(),
                    tag,
                ),
            }
        };
        // C++ promises nothing of `errno`.
        Some(if block.is_null() { out_of_memory() } else { block })
    }

    /// Calls a function that frees, with `numbers` after the block. `None` if the library lacks it.
    ///
    /// # Safety
    /// The function takes these arguments, and they describe a live block.
    unsafe fn free_with(&self, symbol: Symbol, block: *mut u8, numbers: &[usize]) -> Option<()> {
        // SAFETY: the caller's promise.
        unsafe {
            match *numbers {
                [] => self.function::<Free>(symbol)?(block),
                [one] => self.function::<unsafe extern "C" fn(*mut u8, usize)>(symbol)?(block, one),
                [one, two, ..] => {
                    self.function::<unsafe extern "C" fn(*mut u8, usize, usize)>(symbol)?(block, one, two)
                }
            }
        }
        Some(())
    }
}

// SAFETY: the promise of the C standard, and of POSIX.
unsafe impl Calls for CSubject {
    #[inline]
    fn malloc(&self, size: usize, align: Align) -> *mut u8 {
        // SAFETY: malloc takes any size.
        if align == Align::NATURAL { unsafe { (self.malloc)(size) } } else { self.malloc_aligned(size, align) }
    }

    #[inline]
    fn calloc(&self, size: usize, align: Align) -> *mut u8 {
        if align == Align::NATURAL { self.calloc_array(1, size) } else { self.malloc_and_zero(size, align) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, size: usize, _: Align, new_size: usize) -> *mut u8 {
        // SAFETY: the caller's promise, and a new block is apart from the old one.
        unsafe {
            if let Some(realloc) = self.function::<Realloc>(Symbol::REALLOC) {
                return realloc(block, new_size);
            }
            let moved = if new_size == 0 { null_mut() } else { (self.malloc)(new_size) };
            if !moved.is_null() {
                moved.copy_from(block, size.min(new_size));
            }
            if !moved.is_null() || new_size == 0 {
                (self.free)(block);
            }
            moved
        }
    }

    #[inline]
    unsafe fn free(&self, block: *mut u8, _: usize, _: Align) {
        // SAFETY: the caller's promise.
        unsafe { (self.free)(block) }
    }

    #[inline]
    fn calloc_array(&self, count: usize, size: usize) -> *mut u8 {
        // SAFETY: calloc takes any factors.
        match unsafe { self.function::<TwoSizes>(Symbol::CALLOC).map(|calloc| calloc(count, size)) } {
            Some(block) => block,
            None => self.malloc_and_zero(count.saturating_mul(size), Align::NATURAL),
        }
    }

    fn allocate(&self, function: Option<Function>, size: usize, align: Align) -> (*mut u8, Origin) {
        let new =
            |origin, nothrow| Some((self.operator_new(origin == Origin::NewArray, nothrow, size, align)?, origin));
        // SAFETY: each takes any size. Since C17, an alignment that it does not support only fails.
        let own = unsafe {
            let aligned = |symbol, origin| Some((self.function::<TwoSizes>(symbol)?(align.bytes(), size), origin));
            let paged = |symbol| Some((self.function::<Malloc>(symbol)?(size), Origin::Other));
            match function {
                None => aligned(Symbol::ALIGNED_ALLOC, Origin::AlignedAlloc),
                Some(Function::Memalign) => aligned(Symbol::MEMALIGN, Origin::Other),
                Some(Function::Valloc) => paged(Symbol::VALLOC),
                Some(Function::Pvalloc) => paged(Symbol::PVALLOC),
                Some(Function::New) => new(Origin::New, false),
                Some(Function::NewArray) => new(Origin::NewArray, false),
                Some(Function::NewNothrow) => new(Origin::New, true),
                Some(Function::NewArrayNothrow) => new(Origin::NewArray, true),
            }
        };
        own.unwrap_or_else(|| (self.malloc(super::bytes_owed(function, size), align), Origin::Other))
    }

    unsafe fn realloc_array(&self, block: *mut u8, size: usize, align: Align, count: usize, each: usize) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe {
            match self.function::<unsafe extern "C" fn(*mut u8, usize, usize) -> *mut u8>(Symbol::REALLOCARRAY) {
                Some(reallocarray) => reallocarray(block, count, each),
                None => self.realloc(block, size, align, count.saturating_mul(each)),
            }
        }
    }

    unsafe fn release(&self, block: *mut u8, size: usize, align: Align, origin: Origin, sized: bool) {
        let aligned = align != Align::NATURAL;
        let numbers = &[size, align.bytes()][..1 + usize::from(aligned)];
        // SAFETY: the caller's promise. Each function gets the numbers that the block was asked for with.
        unsafe {
            let delete = |sized| {
                let symbol = Symbol::operator_delete(origin == Origin::NewArray, aligned, sized);
                self.free_with(symbol, block, &numbers[usize::from(!sized)..])
            };
            let freed = match origin {
                Origin::New | Origin::NewArray => delete(sized).or_else(|| delete(false)),
                Origin::Malloc if sized && !aligned => self.free_with(Symbol::FREE_SIZED, block, &[size]),
                Origin::Realloc if sized => self.free_with(Symbol::FREE_SIZED, block, &[size]),
                Origin::AlignedAlloc if sized => {
                    self.free_with(Symbol::FREE_ALIGNED_SIZED, block, &[align.bytes(), size])
                }
                _ => None,
            };
            if freed.is_none() {
                (self.free)(block);
            }
        }
    }

    fn check_error_codes(&self) -> Result<u64, String> {
        // SAFETY: null may be freed, resized and measured, and each type is the function's own.
        let posix_memalign = unsafe {
            (self.free)(null_mut());
            if let Some(realloc) = self.function::<Realloc>(Symbol::REALLOC) {
                let block = realloc(null_mut(), 1);
                if block.is_null() && self.serves(1) {
                    return Err("realloc(NULL, 1) fails where malloc(1) succeeds".to_owned());
                }
                (self.free)(block);
            }
            self.free_with(Symbol::FREE_SIZED, null_mut(), &[0]);
            self.free_with(Symbol::operator_delete(false, false, false), null_mut(), &[]);
            self.function::<PosixMemalign>(Symbol::POSIX_MEMALIGN)
        };
        let Some(posix_memalign) = posix_memalign else { return Ok(3) };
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

    unsafe fn usable_size(&self, block: *mut u8, _: usize) -> Option<usize> {
        // SAFETY: the caller's promise.
        unsafe { Some(self.function::<unsafe extern "C" fn(*mut u8) -> usize>(Symbol::USABLE_SIZE)?(block)) }
    }

    fn entry_points(&self) -> Vec<usize> {
        self.functions.iter().map(|function| function.addr()).filter(|&address| address != 0).collect()
    }
}

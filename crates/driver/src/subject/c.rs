//! The C malloc interface as a subject. A call that a library lacks is made of those that it has.

use std::ffi::{c_int, c_void};
use std::ptr::{null, null_mut};

use super::symbols::{Arguments, Symbols};
use super::{Calls, allocate_by_role};
use crate::call::{Align, Call, Defined, Family, Function, IMPOSSIBLE_SIZE, Symbol};
use crate::system::errno;

type PosixMemalign = unsafe extern "C" fn(*mut *mut u8, usize, usize) -> c_int;

/// The functions of one malloc implementation.
#[derive(Clone, Copy)]
pub(crate) struct CSubject {
    malloc: unsafe extern "C" fn(usize) -> *mut u8,
    free: unsafe extern "C" fn(*mut u8),
    symbols: Symbols,
}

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
        // SAFETY: the caller's promise, and the fields have the types of those two functions.
        unsafe {
            let symbols = Symbols::new(find);
            Some(Self { malloc: symbols.typed(Symbol::MALLOC)?, free: symbols.typed(Symbol::FREE)?, symbols })
        }
    }

    /// The malloc that this process was linked with. Looking a missing symbol up would allocate, so the C library's
    /// functions are listed here.
    pub(crate) fn system() -> Self {
        let find = |symbol: Symbol| match symbol.name() {
            "malloc" => libc::malloc as *const c_void,
            "free" => libc::free as _,
            "calloc" => libc::calloc as _,
            "realloc" => libc::realloc as _,
            "posix_memalign" => libc::posix_memalign as _,
            "aligned_alloc" => libc::aligned_alloc as _,
            "memalign" => libc::memalign as _,
            "valloc" => valloc as _,
            "pvalloc" => pvalloc as _,
            "malloc_usable_size" => libc::malloc_usable_size as _,
            "reallocarray" => libc::reallocarray as _,
            _ => null(),
        };
        // SAFETY: each is the C library's function of that name.
        unsafe { Self::new(find) }.expect("the C library has malloc and free")
    }

    pub(crate) fn defined(&self) -> Defined {
        self.symbols.defined()
    }

    fn malloc_aligned(&self, size: usize, align: Align) -> *mut u8 {
        let arguments = Arguments::new(null_mut(), size, align.bytes().max(size_of::<usize>()));
        // SAFETY: the alignment is a power of two, and a multiple of a pointer's size.
        unsafe {
            if let Some(block) = self.symbols.call(Symbol::POSIX_MEMALIGN, arguments) {
                block
            } else if let Some(block) = self.symbols.call(Symbol::MEMALIGN, arguments) {
                block
            } else if self.symbols.has(Symbol::ALIGNED_ALLOC) {
                let whole = size.checked_next_multiple_of(arguments.align);
                let block =
                    whole.and_then(|size| self.symbols.call(Symbol::ALIGNED_ALLOC, Arguments { size, ..arguments }));
                block.unwrap_or_else(out_of_memory)
            } else {
                // `max_align` keeps the alignment to what malloc gives a block of that size.
                (self.malloc)(size.max(align.bytes()))
            }
        }
    }

    /// C has no aligned calloc, so programs do this.
    fn malloc_and_zero(&self, size: usize, align: Align) -> *mut u8 {
        let block = self.malloc(size, align);
        if !block.is_null() && (size as u64) < IMPOSSIBLE_SIZE {
            // SAFETY: a new block of `size` bytes.
            unsafe { block.write_bytes(0, size) };
        }
        block
    }

    /// Makes a call that allocates or resizes through the library's own function for it, if it has one. An operator
    /// `new` counts only if the library has the `delete` that goes with it.
    ///
    /// # Safety
    /// `block` is live if the call resizes it.
    unsafe fn own_call(&self, call: Call, block: *mut u8) -> Option<(*mut u8, Family)> {
        let symbol = call.function.symbol(call.form())?;
        let family = symbol.family();
        if family.is_operator() && !self.symbols.has(Function::FREE.symbol_for(family)?) {
            return None;
        }
        let arguments =
            Arguments { count: call.count as usize, ..Arguments::new(block, call.each as usize, call.align.bytes()) };
        // SAFETY: the caller's promise. Each function takes any size, and since C17 an alignment that it does not
        // support only makes it fail. An operator that throws ends the process.
        let block = unsafe { self.symbols.call(symbol, arguments) }?;
        // C++ promises nothing of `errno`.
        Some((if block.is_null() && family.is_operator() { out_of_memory() } else { block }, family))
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
        // SAFETY: calloc takes any size.
        let own = || unsafe { self.symbols.call(Symbol::CALLOC, Arguments::new(null_mut(), size, 0)) };
        (align == Align::NATURAL).then(own).flatten().unwrap_or_else(|| self.malloc_and_zero(size, align))
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, size: usize, _: Align, new_size: usize) -> *mut u8 {
        // SAFETY: the caller's promise, and a new block is apart from the old one.
        unsafe {
            if let Some(moved) = self.symbols.call(Symbol::REALLOC, Arguments::new(block, new_size, 0)) {
                return moved;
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

    fn allocate(&self, call: Call) -> (*mut u8, Family) {
        // SAFETY: an allocation takes no block.
        unsafe { self.own_call(call, null_mut()) }.unwrap_or_else(|| allocate_by_role(self, call))
    }

    unsafe fn reallocate(&self, call: Call, block: *mut u8, size: usize, align: Align) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe {
            match self.own_call(call, block) {
                Some((moved, _)) => moved,
                None => self.realloc(block, size, align, call.bytes_owed()),
            }
        }
    }

    unsafe fn release(&self, function: Function, block: *mut u8, size: usize, align: Align, family: Family) {
        let mut candidates = [function, Function::FREE].into_iter().filter_map(|function| function.symbol_for(family));
        let symbol = candidates.find(|&symbol| self.symbols.has(symbol)).unwrap_or(Symbol::FREE);
        // SAFETY: the caller's promise. The function gets the numbers that the block was asked for with.
        unsafe { self.symbols.call(symbol, Arguments::new(block, size, align.bytes())) };
    }

    fn check_error_codes(&self) -> Result<u64, String> {
        // SAFETY: null may be freed and resized, and the type is the function's own.
        let posix_memalign = unsafe {
            (self.free)(null_mut());
            if let Some(block) = self.symbols.call(Symbol::REALLOC, Arguments::new(null_mut(), 1, 0)) {
                if block.is_null() && self.serves(1) {
                    return Err("realloc(NULL, 1) fails where malloc(1) succeeds".to_owned());
                }
                (self.free)(block);
            }
            for symbol in const { [Symbol::named("free_sized"), Symbol::named("_ZdlPv")] } {
                self.symbols.call(symbol, Arguments::new(null_mut(), 0, 0));
            }
            self.symbols.typed::<PosixMemalign>(Symbol::POSIX_MEMALIGN)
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
        unsafe { self.symbols.call(Symbol::USABLE_SIZE, Arguments::new(block, 0, 0)) }.map(<*mut u8>::addr)
    }

    fn entry_points(&self) -> Vec<usize> {
        self.symbols.addresses()
    }
}

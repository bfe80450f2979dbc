//! Calling a library's functions as the table of calls describes them.

use std::ffi::{c_int, c_void};
use std::ptr::{null_mut, with_exposed_provenance, with_exposed_provenance_mut};

use crate::call::{Defined, Parameter, PerSymbol, Role, Symbol};
use crate::system::errno;

/// The values for a call. A function gets those that it has a parameter for.
#[derive(Clone, Copy)]
pub(super) struct Arguments {
    pub(super) heap: *mut c_void,
    pub(super) block: *mut u8,
    pub(super) count: usize,
    pub(super) size: usize,
    pub(super) align: usize,
}

impl Arguments {
    #[inline(always)]
    pub(super) fn new(block: *mut u8, size: usize, align: usize) -> Self {
        Self { heap: null_mut(), block, count: 1, size, align }
    }
}

/// The address of each symbol's function, or 0 where the library lacks it.
#[derive(Clone, Copy)]
pub(super) struct Symbols(PerSymbol<usize>);

impl Symbols {
    /// # Safety
    /// `find` gives null, or a function that stays loaded and has the parameters that the table gives its symbol.
    pub(super) unsafe fn new(find: impl Fn(Symbol) -> *const c_void) -> Self {
        // The compiler knows the C library's functions, and must not reason about their results.
        Self(std::hint::black_box(PerSymbol::from_fn(|symbol| find(symbol).expose_provenance())))
    }

    #[inline(always)]
    pub(super) fn has(&self, symbol: Symbol) -> bool {
        self.0.get(symbol) != 0
    }

    pub(super) fn defined(&self) -> Defined {
        Defined::from_fn(|symbol| self.has(symbol))
    }

    pub(super) fn addresses(&self) -> Vec<usize> {
        Symbol::all().map(|symbol| self.0.get(symbol)).filter(|&address| address != 0).collect()
    }

    /// # Safety
    /// `F` is the type of a pointer to that function.
    #[inline(always)]
    pub(super) unsafe fn typed<F: Copy>(&self, symbol: Symbol) -> Option<F> {
        let function = with_exposed_provenance::<c_void>(self.0.get(symbol));
        // SAFETY: the caller's promise.
        self.has(symbol).then(|| unsafe { std::mem::transmute_copy(&function) })
    }

    /// Calls the function, and returns the block that it gives, or a size as an address. An error code is put in
    /// `errno`. `None` if the library lacks the function. With a constant `symbol`, this compiles to the bare call.
    ///
    /// # Safety
    /// The arguments are valid for that function.
    #[inline(always)]
    pub(super) unsafe fn call(&self, symbol: Symbol, arguments: Arguments) -> Option<*mut u8> {
        let mut out: *mut u8 = null_mut();
        let out_address = &raw mut out;
        let word = |parameter| match parameter {
            Parameter::Heap => arguments.heap.expose_provenance(),
            Parameter::Block => arguments.block.expose_provenance(),
            Parameter::Count => arguments.count,
            Parameter::Size => arguments.size,
            Parameter::Alignment => arguments.align,
            // `std::nothrow_t` has no contents, so any address can stand for a reference to one.
            Parameter::Out | Parameter::Nothrow => out_address.expose_provenance(),
        };
        // SAFETY: the caller's promise. The role and the parameters give the type of the result.
        unsafe {
            if symbol.function.role() == Role::Free {
                self.call_returning::<()>(symbol, word).map(|()| null_mut())
            } else if !symbol.takes(Parameter::Out) {
                self.call_returning(symbol, word).map(with_exposed_provenance_mut)
            } else {
                let code: c_int = self.call_returning(symbol, word)?;
                if code != 0 {
                    errno::set(code);
                }
                Some(if code == 0 { *out_address } else { null_mut() })
            }
        }
    }

    /// # Safety
    /// The function returns `R`, and `word` gives a valid value for each of its parameters.
    #[inline(always)]
    unsafe fn call_returning<R>(&self, symbol: Symbol, word: impl Fn(Parameter) -> usize) -> Option<R> {
        // SAFETY: the caller's promise. The C calling convention passes a pointer as it passes a `usize`.
        Some(unsafe {
            match *symbol.parameters() {
                [a] => self.typed::<unsafe extern "C" fn(usize) -> R>(symbol)?(word(a)),
                [a, b] => self.typed::<unsafe extern "C" fn(usize, usize) -> R>(symbol)?(word(a), word(b)),
                [a, b, c] => {
                    self.typed::<unsafe extern "C" fn(usize, usize, usize) -> R>(symbol)?(word(a), word(b), word(c))
                }
                _ => unreachable!("a symbol has one to three parameters"),
            }
        })
    }
}

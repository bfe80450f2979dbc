//! C++'s `new` and `delete` in all their forms, under their mangled names.
//!
//! A program may replace a few of them, and the standard then has the others call those. So if it has,
//! each of ours passes its call on to the C++ runtime's, which does just that.

use std::ffi::{CStr, c_void};
use std::io::Write;
use std::mem::transmute;
use std::ptr::null_mut;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicU8};

use crate::heap::{Heap, NATURAL, aligned, release};
use crate::linkage::{self, Function};

type Block = *mut c_void;
/// A reference to `std::nothrow`.
type Nothrow = *const c_void;
type Handler = unsafe extern "C-unwind" fn();

const UNKNOWN: u8 = 0;
const ALL_OURS: u8 = 1;
const SOME_REPLACED: u8 = 2;
/// Whether the program has replaced any operator. Every thread that looks finds the same, so no ordering is needed.
static OPERATORS: AtomicU8 = AtomicU8::new(UNKNOWN);

pub(crate) extern "C" fn look_for_replacements() {
    // `malloc_usable_size` tells whether this library is the program's allocator at all. A function looks like
    // the program's own once the program takes its address, and few take that one's.
    let is_replaced = !NAMES.into_iter().all(linkage::is_ours) && linkage::is_ours(c"malloc_usable_size");
    OPERATORS.store(if is_replaced { SOME_REPLACED } else { ALL_OURS }, Relaxed);
}

/// The runtime's operator of this name, if the call is to go there. `known` remembers it.
#[cold]
fn runtime_operator(name: &CStr, known: &AtomicPtr<c_void>) -> Option<Function> {
    if OPERATORS.load(Relaxed) == UNKNOWN {
        look_for_replacements();
    }
    if OPERATORS.load(Relaxed) == SOME_REPLACED && known.load(Relaxed).is_null() {
        known.store(linkage::in_the_runtime(name)?.as_ptr(), Relaxed);
    }
    Function::new(known.load(Relaxed))
}

#[inline(always)]
fn allocate(size: usize, align: usize) -> Block {
    if align <= NATURAL { Heap.malloc(size) } else { aligned(align, size) }.cast()
}

fn new_handler() -> Option<Handler> {
    let get = linkage::in_the_runtime(c"_ZSt15get_new_handlerv")?;
    // SAFETY: that is the type of `std::get_new_handler`.
    unsafe { transmute::<Function, extern "C" fn() -> Option<Handler>>(get)() }
}

#[inline(always)]
fn or_throw(size: usize, align: usize) -> Block {
    let block = allocate(size, align);
    if block.is_null() { retry_or_throw(size, align) } else { block }
}

#[cold]
#[inline(never)]
fn retry_or_throw(size: usize, align: usize) -> Block {
    while let Some(handler) = new_handler() {
        // SAFETY: the program has set this handler to be called when `new` fails.
        unsafe { handler() };
        let block = allocate(size, align);
        if !block.is_null() {
            return block;
        }
    }
    if let Some(throw) = linkage::in_the_runtime(c"_ZSt17__throw_bad_allocv") {
        // SAFETY: that is the type of `std::__throw_bad_alloc`.
        unsafe { transmute::<Function, Handler>(throw)() };
    }
    _ = std::io::stderr().write_all(b"heapquake: `new` is out of memory, and no C++ runtime is loaded to throw\n");
    std::process::abort()
}

#[inline(always)]
fn or_null(size: usize, align: Option<usize>, nothrow: Nothrow) -> Block {
    let block = allocate(size, align.unwrap_or(NATURAL));
    if block.is_null() { retry_or_null(size, align, nothrow) } else { block }
}

/// A handler may throw, and only C++ can catch that. The runtime's own operator does, around a call of ours.
#[cold]
#[inline(never)]
fn retry_or_null(size: usize, align: Option<usize>, nothrow: Nothrow) -> Block {
    let name = if align.is_some() { c"_ZnwmSt11align_val_tRKSt9nothrow_t" } else { c"_ZnwmRKSt9nothrow_t" };
    let is_wanted = new_handler().is_some() && linkage::is_ours(c"_Znwm");
    if !is_wanted {
        return null_mut();
    }
    let Some(operator) = linkage::in_the_runtime(name) else { return null_mut() };
    // SAFETY: those are the two operators' types.
    unsafe {
        match align {
            Some(align) => {
                transmute::<Function, extern "C" fn(usize, usize, Nothrow) -> Block>(operator)(size, align, nothrow)
            }
            None => transmute::<Function, extern "C" fn(usize, Nothrow) -> Block>(operator)(size, nothrow),
        }
    }
}

const fn c_name(name: &str) -> &CStr {
    match CStr::from_bytes_with_nul(name.as_bytes()) {
        Ok(name) => name,
        Err(_) => panic!("a name ends with a zero"),
    }
}

macro_rules! operators {
    ($($mangled:literal => $name:ident($($argument:ident: $type:ty),*) -> $returns:ty = $body:expr;)*) => {
        const NAMES: [&CStr; 20] = [$(c_name(concat!($mangled, "\0"))),*];
        $(
            /// # Safety
            /// The caller keeps C++'s rules for this operator.
            #[unsafe(export_name = $mangled)]
            unsafe extern "C-unwind" fn $name($($argument: $type),*) -> $returns {
                #[cold]
                #[inline(never)]
                unsafe extern "C-unwind" fn indirectly($($argument: $type),*) -> $returns {
                    static RUNTIME_OPERATOR: AtomicPtr<c_void> = AtomicPtr::new(null_mut());
                    type Operator = unsafe extern "C-unwind" fn($($type),*) -> $returns;
                    // SAFETY: the caller's promise. An operator of the same mangled name has the same type.
                    unsafe {
                        match runtime_operator(const { c_name(concat!($mangled, "\0")) }, &RUNTIME_OPERATOR) {
                            Some(operator) => transmute::<Function, Operator>(operator)($($argument),*),
                            None => $body,
                        }
                    }
                }
                // SAFETY: the caller's promise.
                unsafe { if OPERATORS.load(Relaxed) == ALL_OURS { $body } else { indirectly($($argument),*) } }
            }
        )*
    };
}

operators! {
    "_Znwm" => new(size: usize) -> Block = or_throw(size, NATURAL);
    "_ZnwmSt11align_val_t" => new_aligned(size: usize, align: usize) -> Block = or_throw(size, align);
    "_ZnwmRKSt9nothrow_t" => new_nothrow(size: usize, nothrow: Nothrow) -> Block = or_null(size, None, nothrow);
    "_ZnwmSt11align_val_tRKSt9nothrow_t" => new_aligned_nothrow(size: usize, align: usize, nothrow: Nothrow) -> Block = or_null(size, Some(align), nothrow);
    "_Znam" => new_array(size: usize) -> Block = or_throw(size, NATURAL);
    "_ZnamSt11align_val_t" => new_array_aligned(size: usize, align: usize) -> Block = or_throw(size, align);
    "_ZnamRKSt9nothrow_t" => new_array_nothrow(size: usize, nothrow: Nothrow) -> Block = or_null(size, None, nothrow);
    "_ZnamSt11align_val_tRKSt9nothrow_t" => new_array_aligned_nothrow(size: usize, align: usize, nothrow: Nothrow) -> Block = or_null(size, Some(align), nothrow);
    "_ZdlPv" => delete(block: Block) -> () = release(block);
    "_ZdlPvm" => delete_sized(block: Block, _size: usize) -> () = release(block);
    "_ZdlPvSt11align_val_t" => delete_aligned(block: Block, _align: usize) -> () = release(block);
    "_ZdlPvmSt11align_val_t" => delete_sized_aligned(block: Block, _size: usize, _align: usize) -> () = release(block);
    "_ZdlPvRKSt9nothrow_t" => delete_nothrow(block: Block, _nothrow: Nothrow) -> () = release(block);
    "_ZdlPvSt11align_val_tRKSt9nothrow_t" => delete_aligned_nothrow(block: Block, _align: usize, _nothrow: Nothrow) -> () = release(block);
    "_ZdaPv" => delete_array(block: Block) -> () = release(block);
    "_ZdaPvm" => delete_array_sized(block: Block, _size: usize) -> () = release(block);
    "_ZdaPvSt11align_val_t" => delete_array_aligned(block: Block, _align: usize) -> () = release(block);
    "_ZdaPvmSt11align_val_t" => delete_array_sized_aligned(block: Block, _size: usize, _align: usize) -> () = release(block);
    "_ZdaPvRKSt9nothrow_t" => delete_array_nothrow(block: Block, _nothrow: Nothrow) -> () = release(block);
    "_ZdaPvSt11align_val_tRKSt9nothrow_t" => delete_array_aligned_nothrow(block: Block, _align: usize, _nothrow: Nothrow) -> () = release(block);
}

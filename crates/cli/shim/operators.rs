//! C++'s `new` and `delete`. An allocator such as jemalloc has its own, which do not go through malloc.
//!
//! An exception passes through these functions, which is sound only while they have nothing to clean up.

use core::ffi::c_void;
use core::mem::transmute;
use core::ptr::null_mut;

use crate::c::{Block, abort, aligned_alloc, free, malloc};
use crate::calls::{aligned, logged, logged_free};
use crate::nesting::{inside_an_operator, logs_this_operator};
use crate::next::{self, OPERATOR_NAMES};
use crate::ring::MALLOC;

/// A reference to `std::nothrow`, which is an empty object.
type Nothrow = *const u8;

const fn index_of(mangled: &str) -> usize {
    let mut index = 0;
    while !OPERATOR_NAMES[index].to_bytes().eq_ignore_ascii_case(mangled.as_bytes()) {
        index += 1;
    }
    index
}

/// Calls a form of `new`, which takes an alignment if `align` is given, and `std::nothrow` unless it throws.
///
/// # Safety
/// `operator` is of that form.
#[inline(always)]
unsafe fn call_new(operator: *mut c_void, size: usize, align: Option<usize>, throws: bool) -> Block {
    type Address = *mut c_void;
    // SAFETY: the caller's promise.
    unsafe {
        match (align, throws) {
            (None, true) => transmute::<Address, extern "C" fn(usize) -> Block>(operator)(size),
            (None, false) => transmute::<Address, extern "C" fn(usize, Nothrow) -> Block>(operator)(size, &0),
            (Some(align), true) => transmute::<Address, extern "C" fn(usize, usize) -> Block>(operator)(size, align),
            (Some(align), false) => {
                transmute::<Address, extern "C" fn(usize, usize, Nothrow) -> Block>(operator)(size, align, &0)
            }
        }
    }
}

/// What a C++ runtime's `new` does, for a plug-in of a program that began without one.
///
/// # Safety
/// The operator at `index` is of the form that [`call_new`] takes these arguments for.
unsafe fn new_for_a_plug_in(index: usize, size: usize, align: Option<usize>, throws: bool) -> Block {
    let block = match align {
        Some(align) => {
            size.max(1).checked_next_multiple_of(align).map_or(null_mut(), |size| aligned_alloc(align, size))
        }
        None => malloc(size.max(1)),
    };
    if !block.is_null() {
        return block;
    }
    // Only the runtime can call the program's handler, and throw.
    let operator = next::operator_of_a_plug_in(index);
    match (operator.is_null(), throws) {
        // SAFETY: the caller's promise.
        (false, _) => unsafe { call_new(operator, size, align, throws) },
        (true, false) => null_mut(),
        (true, true) => abort(),
    }
}

/// # Safety
/// The two indices are those of the throwing and the other form of one `new`, which takes `align` if it is given.
#[inline(always)]
unsafe fn new([throwing, nothrow]: [usize; 2], size: usize, align: Option<usize>, throws: bool) -> Block {
    let index = if throws { throwing } else { nothrow };
    let (operator, without_throwing) = (next::operator(index), next::operator(nothrow));
    // SAFETY: the caller's promise.
    unsafe {
        if operator.is_null() {
            return new_for_a_plug_in(index, size, align, throws);
        }
        if logs_this_operator() && !without_throwing.is_null() {
            let allocate = || inside_an_operator(|| call_new(without_throwing, size, align, false));
            let block = logged(align.map_or(MALLOC, aligned), size, allocate);
            if !block.is_null() || !throws {
                return block;
            }
        }
        call_new(operator, size, align, throws)
    }
}

/// Defines a `new` that throws, and its form that does not.
macro_rules! new {
    ($throwing:literal, $nothrow:literal $(, $align:ident)?) => {
        const _: () = {
            const INDICES: [usize; 2] = [index_of($throwing), index_of($nothrow)];

            #[unsafe(export_name = $throwing)]
            extern "C" fn throwing(size: usize $(, $align: usize)?) -> Block {
                // SAFETY: the mangled names say which arguments the operators take.
                unsafe { new(INDICES, size, None$(.or(Some($align)))?, true) }
            }

            #[unsafe(export_name = $nothrow)]
            extern "C" fn nothrow(size: usize, $($align: usize,)? _: Nothrow) -> Block {
                // SAFETY: the mangled names say which arguments the operators take.
                unsafe { new(INDICES, size, None$(.or(Some($align)))?, false) }
            }
        };
    };
}

macro_rules! delete {
    ($mangled:literal $(, $argument:ident: $type:ty)*) => {
        const _: () = {
            #[unsafe(export_name = $mangled)]
            unsafe extern "C" fn delete(block: Block $(, $argument: $type)*) {
                type Operator = Option<unsafe extern "C" fn(Block $(, $type)*)>;
                // SAFETY: an operator of the same mangled name has the same type, and the arguments are the program's.
                unsafe {
                    match transmute::<*mut c_void, Operator>(next::operator(const { index_of($mangled) })) {
                        Some(operator) if logs_this_operator() => {
                            logged_free(block, || inside_an_operator(|| operator(block $(, $argument)*)));
                        }
                        Some(operator) => operator(block $(, $argument)*),
                        None => free(block),
                    }
                }
            }
        };
    };
}

new!("_Znwm", "_ZnwmRKSt9nothrow_t");
new!("_ZnwmSt11align_val_t", "_ZnwmSt11align_val_tRKSt9nothrow_t", align);
new!("_Znam", "_ZnamRKSt9nothrow_t");
new!("_ZnamSt11align_val_t", "_ZnamSt11align_val_tRKSt9nothrow_t", align);
delete!("_ZdlPv");
delete!("_ZdlPvm", size: usize);
delete!("_ZdlPvSt11align_val_t", align: usize);
delete!("_ZdlPvmSt11align_val_t", size: usize, align: usize);
delete!("_ZdlPvRKSt9nothrow_t", nothrow: Nothrow);
delete!("_ZdlPvSt11align_val_tRKSt9nothrow_t", align: usize, nothrow: Nothrow);
delete!("_ZdaPv");
delete!("_ZdaPvm", size: usize);
delete!("_ZdaPvSt11align_val_t", align: usize);
delete!("_ZdaPvmSt11align_val_t", size: usize, align: usize);
delete!("_ZdaPvRKSt9nothrow_t", nothrow: Nothrow);
delete!("_ZdaPvSt11align_val_tRKSt9nothrow_t", align: usize, nothrow: Nothrow);

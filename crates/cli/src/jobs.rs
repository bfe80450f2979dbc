//! The hooks through which this program, started anew with a library preloaded, does a job on it.

use std::ffi::{c_char, c_int};

use heapquake_driver::internal::{declare_serving, serve, serve_early};

type Hook = unsafe extern "C" fn(c_int, *const *const c_char, *const *const c_char);

/// The loader calls this before any library's constructor.
#[used]
#[unsafe(link_section = ".preinit_array")]
static BEFORE_THE_LIBRARIES: Hook = serve_early;

/// The loader calls this after the libraries' constructors, but before the Rust runtime makes its own calls of
/// malloc.
#[used]
#[unsafe(link_section = ".init_array")]
static BEFORE_MAIN: extern "C" fn() = serve;

/// Lets the driver start this program for its jobs.
pub(crate) fn offer() {
    // A hook that nothing mentions may be left out by the linker.
    std::hint::black_box((&BEFORE_THE_LIBRARIES, &BEFORE_MAIN));
    declare_serving();
}

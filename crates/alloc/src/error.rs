//! What can go wrong, as values.

/// Makes `Debug` print an error's sentence, since that is what `main` shows when it passes the error up.
macro_rules! debug_as_sentence {
    ($($error:ty),*) => {$(
        impl core::fmt::Debug for $error {
            fn fmt(&self, out: &mut core::fmt::Formatter) -> core::fmt::Result {
                core::fmt::Display::fmt(self, out)
            }
        }
    )*};
}
#[cfg(feature = "std")]
pub(crate) use debug_as_sentence;

debug_as_sentence!(SetupError, Corruption, NotAllocated);

/// Why a heap could not be built.
#[derive(Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SetupError {
    /// The region cannot hold the heap's bookkeeping and one block.
    #[error("the region is too small for this heap")]
    TooSmall,
    /// The region is larger than the given number of bytes, which is all the heap can address.
    #[error("this heap manages at most {0} bytes")]
    TooLarge(u64),
    /// An option breaks the given rule.
    #[error("{0}")]
    BadOption(&'static str),
    /// The system refused a mapping, with the given `errno`.
    #[error("the system refused to map the memory (os error {0})")]
    Os(i32),
}

/// A broken invariant, found by a heap's self-check.
#[derive(Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("{problem} (at offset {offset:#x})")]
#[non_exhaustive]
pub struct Corruption {
    /// What is wrong.
    pub problem: &'static str,
    /// Where, counted from the start of the heap.
    pub offset: usize,
}

impl Corruption {
    /// Describes `problem`, found at `offset`.
    pub const fn new(problem: &'static str, offset: usize) -> Self {
        Self { problem, offset }
    }
}

/// The given offset is not that of a live block: it was freed already, or never returned.
#[derive(Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("no live block at offset {0}")]
pub struct NotAllocated(pub usize);

/// One line of a self-check.
pub(crate) fn ensure(holds: bool, problem: &'static str, offset: usize) -> Result<(), Corruption> {
    if holds { Ok(()) } else { Err(Corruption::new(problem, offset)) }
}

/// Ends the program with `message`. Nothing is allocated, since the heap may be locked or broken.
#[cfg(feature = "std")]
#[cold]
pub(crate) fn abort_with(message: &str) -> ! {
    let parts = ["heapquake: ", message, "\n"].map(|part| std::io::IoSlice::new(part.as_bytes()));
    // SAFETY: on Unix an `IoSlice` has the layout of an `iovec`.
    unsafe { libc::writev(libc::STDERR_FILENO, parts.as_ptr().cast(), parts.len() as i32) };
    std::process::abort()
}

/// With no system to write to, the program's panic handler gets the message.
#[cfg(not(feature = "std"))]
fn abort_with(message: &str) -> ! {
    panic!("{message}")
}

/// Ends the program over a damaged heap. This is `extern "C"` so that a panic cannot unwind out of the allocator.
#[cold]
#[inline(never)]
pub(crate) extern "C" fn abort_corrupt() -> ! {
    abort_with("heap corruption: the heap's metadata points outside it")
}

//! Turning errors into the header's statuses, and C's arguments into Rust's.

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char, c_int};
use std::mem::MaybeUninit;

use heapquake_alloc::{Offset, OpenError, SetupError, SharedError, SharedHeap};

/// A handle as C passes it.
pub(crate) type Handle<'h> = Option<&'h SharedHeap>;
/// Where C wants a result.
pub(crate) type Out<'o, T> = Option<&'o mut MaybeUninit<T>>;

/// The header's `hq_status`.
#[derive(Clone, Copy)]
pub(crate) enum Status {
    Ok,
    Empty,
    BadArgument,
    System,
    BadFile,
    Damaged,
    Incompatible,
    TooMany,
    Full,
    NotABlock,
    InTransit,
    NotHeld,
    RootOccupied,
    NotPublished,
    NoSuchQueue,
    QueueNotEmpty,
    Alive,
    Other,
}

pub(crate) struct Failure {
    status: Status,
    sentence: String,
    errno: Option<c_int>,
}

impl Failure {
    pub(crate) fn new(status: Status, sentence: impl ToString) -> Self {
        Self { status, sentence: sentence.to_string(), errno: None }
    }

    /// Puts the name of a file before the sentence.
    pub(crate) fn about(self, file: impl std::fmt::Display) -> Self {
        Self { sentence: format!("{file}: {}", self.sentence), ..self }
    }
}

impl From<SharedError> for Failure {
    fn from(error: SharedError) -> Self {
        let status = match error {
            SharedError::NotABlock => Status::NotABlock,
            SharedError::InTransit => Status::InTransit,
            SharedError::NotHeld => Status::NotHeld,
            SharedError::RootOccupied => Status::RootOccupied,
            SharedError::NotPublished => Status::NotPublished,
            SharedError::Full => Status::Full,
            SharedError::BadName => Status::BadArgument,
            SharedError::TooManyQueues => Status::TooMany,
            SharedError::NoSuchQueue => Status::NoSuchQueue,
            SharedError::QueueNotEmpty => Status::QueueNotEmpty,
            SharedError::Alive => Status::Alive,
            SharedError::OldFormat => Status::Incompatible,
            _ => Status::Other,
        };
        Self::new(status, error)
    }
}

impl From<OpenError> for Failure {
    fn from(error: OpenError) -> Self {
        let errno = match &error {
            OpenError::Io(error) => error.raw_os_error(),
            OpenError::Setup(SetupError::Os(errno)) => Some(*errno),
            _ => None,
        };
        let status = match error {
            _ if errno.is_some() => Status::System,
            OpenError::Io(_) | OpenError::Setup(_) => Status::BadArgument,
            OpenError::Foreign | OpenError::Truncated | OpenError::NewerFormat(_) => Status::BadFile,
            OpenError::Damaged(_) => Status::Damaged,
            OpenError::OtherPlatform => Status::Incompatible,
            OpenError::TooManyParticipants => Status::TooMany,
            _ => Status::Other,
        };
        Self { errno, ..Self::new(status, error) }
    }
}

thread_local! {
    static LAST_ERROR: RefCell<CString> = RefCell::default();
}

#[unsafe(no_mangle)]
extern "C" fn hq_last_error() -> *const c_char {
    LAST_ERROR.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

/// Runs a call, and keeps its failure for `hq_last_error`.
#[inline]
pub(crate) fn status(call: impl FnOnce() -> Result<(), Failure>) -> c_int {
    let Err(failure) = call() else { return Status::Ok as c_int };
    // A thread that is exiting has nowhere to keep the sentence.
    _ = LAST_ERROR.try_with(|last| last.replace(CString::new(failure.sentence).unwrap_or_default()));
    if let Some(errno) = failure.errno {
        // SAFETY: the C library returns the address of this thread's `errno`.
        unsafe { *libc::__errno_location() = errno };
    }
    failure.status as c_int
}

/// Runs a call that has a result. A null `out` is refused before the call can change anything.
#[inline]
pub(crate) fn status_and_result<T>(out: Out<T>, call: impl FnOnce() -> Result<T, Failure>) -> c_int {
    status(|| {
        let out = non_null(out)?;
        out.write(call()?);
        Ok(())
    })
}

#[inline]
pub(crate) fn non_null<T>(pointer: Option<T>) -> Result<T, Failure> {
    pointer.ok_or_else(|| Failure::new(Status::BadArgument, "a pointer is null"))
}

#[inline]
pub(crate) fn block(offset: u64) -> Result<Offset, Failure> {
    Ok(Offset::new(offset).ok_or(SharedError::NotABlock)?)
}

/// # Safety
/// `text` is null, or a string that lasts for `'t`.
pub(crate) unsafe fn string<'t>(text: *const c_char) -> Result<&'t CStr, Failure> {
    // SAFETY: the caller's promise.
    non_null((!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }))
}

/// # Safety
/// As for [`string`].
pub(crate) unsafe fn utf8<'t>(text: *const c_char) -> Result<&'t str, Failure> {
    // SAFETY: the caller's promise.
    unsafe { string(text) }?.to_str().map_err(|_| Failure::new(Status::BadArgument, "a name is not UTF-8"))
}

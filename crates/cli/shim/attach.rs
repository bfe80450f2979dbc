//! Finding the ring that this process writes to.

use core::ffi::c_char;
use core::ptr::null_mut;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr};

use crate::c::*;
use crate::ring::{PassedOver, Ring, VARIABLE};

/// This process's link to its ring. The link lies on a page that reads as zeroes in a forked child, however
/// that was forked.
struct Attachment {
    /// Null, or a mapping that is never unmapped.
    ring: AtomicPtr<Ring>,
    has_asked: AtomicBool,
}

/// How often a child looks whether the recorder has answered.
const POLL_MICROS: u32 = 200;

static ATTACHMENT: AtomicPtr<Attachment> = AtomicPtr::new(null_mut());
/// The ring of the process that the recorder started, through which the others speak to the recorder.
static FIRST_RING: AtomicPtr<Ring> = AtomicPtr::new(null_mut());

/// # Safety
/// `path` is a C string.
unsafe fn map_ring(path: *const c_char) -> Option<&'static Ring> {
    // SAFETY: the file has a ring's size, any bytes are a valid ring, and each result is checked.
    unsafe {
        let file = open(path, O_RDWR);
        if file < 0 {
            return None;
        }
        // Another size means that the recorder has gone, and its process id has been used again.
        let is_a_ring = lseek(file, 0, SEEK_END) == size_of::<Ring>() as isize;
        let ring = is_a_ring.then(|| mmap(null_mut(), size_of::<Ring>(), READ_WRITE, MAP_SHARED, file, 0));
        close(file);
        ring.filter(|&ring| ring as isize != -1).map(|ring| &*ring.cast())
    }
}

fn map_first_ring() -> Option<&'static Ring> {
    // SAFETY: the variable's name is a C string, and so is its value if it has one.
    unsafe {
        let path = getenv(VARIABLE.as_ptr());
        if path.is_null() { None } else { map_ring(path) }
    }
}

/// Runs once in each program, before it has a second thread.
pub(crate) fn attach(watch_thread_exits: fn() -> bool) {
    let errno = set_errno(0);
    if let Some(first) = map_first_ring()
        && let Some(attachment) = Attachment::new()
        && watch_thread_exits()
    {
        FIRST_RING.store(core::ptr::from_ref(first).cast_mut(), Relaxed);
        attachment.join(first, false);
        ATTACHMENT.store(core::ptr::from_ref(attachment).cast_mut(), Release);
    }
    set_errno(errno);
}

impl Attachment {
    fn new() -> Option<&'static Self> {
        const LEN: usize = 4096;
        // SAFETY: the page is new, and zeroes are a valid `Attachment`. If the mapping failed, so does the advice.
        unsafe {
            let page = mmap(null_mut(), LEN, READ_WRITE, MAP_PRIVATE_ANONYMOUS, -1, 0);
            (madvise(page, LEN, MADV_WIPEONFORK) == 0).then(|| &*page.cast())
        }
    }

    fn join(&self, first: &'static Ring, is_a_fork: bool) {
        self.has_asked.store(true, Relaxed);
        let recorded = first.recorded.load(Relaxed);
        let is_first = recorded == getpid() || (recorded == 0 && getppid() == first.recorder.load(Relaxed));
        let Some(ring) = (if is_first { Some(first) } else { ask_for_a_ring(first) }) else {
            return note_passed_over(first, is_a_fork);
        };
        withdraw_entries(first);
        ring.recorded.store(getpid(), Relaxed);
        ring.has_left.store(0, Relaxed);
        ring.is_abandoned.store(0, Relaxed);
        // After an `exec`, the times are those of the new program alone.
        for account in &ring.time_accounts {
            account.0.calls.iter().for_each(|calls| calls.store(0, Relaxed));
            account.0.allocator_nanos.store(0, Relaxed);
            account.0.recording_nanos.store(0, Relaxed);
        }
        ring.queue.begin_program();
        self.ring.store(core::ptr::from_ref(ring).cast_mut(), Release);
    }

    #[cold]
    fn join_after_fork(&self) {
        let errno = set_errno(0);
        // SAFETY: `FIRST_RING` was set before the attachment was, to a mapping that a fork keeps.
        self.join(unsafe { &*FIRST_RING.load(Relaxed) }, true);
        set_errno(errno);
    }

    #[inline]
    fn ring(&self) -> Option<&'static Ring> {
        // SAFETY: the pointer is null, or a mapping that is never unmapped.
        unsafe { self.ring.load(Acquire).as_ref() }
    }
}

/// Asks the recorder for a ring of this process's own, through `Ring::request`.
fn ask_for_a_ring(first: &Ring) -> Option<&'static Ring> {
    let recorder = first.recorder.load(Relaxed);
    let wait_until = |is_done: &dyn Fn() -> bool| loop {
        if first.follows_children.load(Relaxed) == 0 || has_gone(recorder) {
            break None;
        } else if is_done() {
            break Some(());
        }
        usleep(POLL_MICROS);
    };
    let request = u64::from(getpid()) << 32;
    wait_until(&|| first.request.compare_exchange(0, request, AcqRel, Relaxed).is_ok())?;
    wait_until(&|| first.request.load(Acquire) != request)?;
    let mut path = [0; 48];
    // SAFETY: the format fits its arguments, and what it makes is a C string that fits the buffer.
    let ring = unsafe {
        snprintf(
            path.as_mut_ptr(),
            path.len(),
            c"/proc/%u/fd/%u".as_ptr(),
            recorder,
            first.request.load(Acquire) as u32,
        );
        map_ring(path.as_ptr())
    };
    first.request.store(0, Release);
    ring
}

fn new_entry(first: &Ring) -> Option<&PassedOver> {
    first.passed_over.get(first.passed_over_count.fetch_add(1, Relaxed) as usize)
}

fn note_passed_over(first: &Ring, is_a_fork: bool) {
    let Some(entry) = new_entry(first) else { return };
    // SAFETY: the kernel writes at most 16 bytes, to a field that only this process has been given.
    unsafe { prctl(PR_GET_NAME, entry.name.as_ptr()) };
    entry.is_a_fork.store(is_a_fork.into(), Relaxed);
    entry.process.store(getpid(), Release);
}

/// A child that starts `program` counts as passed over until that says otherwise, since a static one says nothing.
pub(crate) fn announce(program: &[u8]) -> Option<&'static PassedOver> {
    // SAFETY: the pointer is null, or a mapping that is never unmapped.
    let first =
        unsafe { FIRST_RING.load(Relaxed).as_ref() }.filter(|first| first.recorded.load(Relaxed) != getpid())?;
    let entry = new_entry(first)?;
    let name = program.rsplit(|&byte| byte == b'/').next()?;
    for (place, &byte) in entry.name.iter().zip(name) {
        place.store(byte, Relaxed);
    }
    entry.process.store(getpid(), Release);
    Some(entry)
}

/// Takes this process off the list of those that were passed over.
fn withdraw_entries(first: &Ring) {
    let process = getpid();
    let entries = first.passed_over.iter().take(first.passed_over_count.load(Relaxed) as usize);
    for entry in entries {
        if entry.process.load(Relaxed) == process {
            entry.process.store(0, Relaxed);
        }
    }
}

#[inline]
fn attachment() -> Option<&'static Attachment> {
    // SAFETY: the pointer is null, or leads to a page that is never unmapped.
    unsafe { ATTACHMENT.load(Acquire).as_ref() }
}

/// The ring for a call of the allocator. A forked child's first call asks for one.
#[inline]
pub(crate) fn ring_for_a_call() -> Option<&'static Ring> {
    let attachment = attachment()?;
    if !attachment.has_asked.load(Relaxed) {
        attachment.join_after_fork();
    }
    attachment.ring()
}

pub(crate) fn ring() -> Option<&'static Ring> {
    attachment()?.ring()
}

/// The process goes on unrecorded.
pub(crate) fn detach() {
    if let Some(attachment) = attachment() {
        attachment.ring.store(null_mut(), Relaxed);
    }
}

//! Recording a thread's stack from a signal handler, where the parent can read it.

use std::ffi::{c_int, c_void};
use std::fmt::Write;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};

use super::module::Module;
use crate::fault::Stack;

pub(super) const MOST_STACKS: usize = 64;
const MOST_FRAMES: usize = 40;
/// Asks a thread that hangs for its stack.
pub(super) const STACK_SIGNAL: c_int = libc::SIGXFSZ;

pub(super) struct Stacks {
    started: AtomicUsize,
    finished: AtomicUsize,
    records: [Record; MOST_STACKS],
}

/// A line for each frame: its address in hex, and its file.
struct Record {
    in_call: AtomicBool,
    len: AtomicUsize,
    text: [AtomicU8; 8192],
}

impl Write for &Record {
    fn write_str(&mut self, text: &str) -> std::fmt::Result {
        let start = self.len.load(Relaxed);
        let places = self.text.get(start..start + text.len()).ok_or(std::fmt::Error)?;
        places.iter().zip(text.bytes()).for_each(|(place, byte)| place.store(byte, Relaxed));
        self.len.store(start + text.len(), Relaxed);
        Ok(())
    }
}

// The unwinder that the standard library links. It takes no lock of the allocator's, and does not allocate.
unsafe extern "C" {
    fn _Unwind_Backtrace(visit: extern "C" fn(*mut c_void, *mut c_void) -> c_int, state: *mut c_void) -> c_int;
    fn _Unwind_GetIPInfo(context: *mut c_void, was_interrupted: *mut c_int) -> usize;
}

/// Takes the address of a frame, and whether a signal interrupted it. It says whether to stop.
type Visitor<'v> = &'v mut dyn FnMut(usize, bool) -> bool;

/// Walks the calling thread's stack outwards. If the stack is damaged, this may crash.
fn walk(mut visit: Visitor) {
    extern "C" fn visit_frame(context: *mut c_void, visit: *mut c_void) -> c_int {
        let mut was_interrupted = 0;
        // SAFETY: the unwinder passes its context, and the visitor below.
        let (address, visit) =
            unsafe { (_Unwind_GetIPInfo(context, &mut was_interrupted), &mut *visit.cast::<Visitor>()) };
        // A return address may already belong to the next line.
        visit(address.wrapping_sub(usize::from(was_interrupted == 0)), was_interrupted != 0).into()
    }
    // SAFETY: `visit_frame` takes a visitor.
    unsafe { _Unwind_Backtrace(visit_frame, (&raw mut visit).cast()) };
}

/// The frame that a signal interrupted, and its callers. Zeroes stand for those that are missing.
#[cfg(feature = "full")]
pub(crate) fn innermost_frames<const COUNT: usize>() -> [usize; COUNT] {
    let (mut frames, mut found) = ([0; COUNT], 0);
    walk(&mut |address, was_interrupted| {
        if was_interrupted || found > 0 {
            frames[found] = address;
            found += 1;
        }
        found == COUNT
    });
    frames
}

impl Stacks {
    pub(super) fn finished(&self) -> usize {
        self.finished.load(Relaxed)
    }

    pub(super) fn read(&self) -> Vec<Stack> {
        let read = |record: &Record| {
            let bytes: Vec<u8> =
                record.text.iter().take(record.len.load(Relaxed)).map(|byte| byte.load(Relaxed)).collect();
            let frame = |line: &str| {
                let (address, path) = line.split_once(' ')?;
                Some((path.to_owned(), u64::from_str_radix(address, 16).ok()?))
            };
            Stack {
                in_call: record.in_call.load(Relaxed),
                frames: String::from_utf8_lossy(&bytes).lines().filter_map(frame).collect(),
            }
        };
        self.records.iter().take(self.started.load(Relaxed)).map(read).collect()
    }
}

/// Records the calling thread's stack, from the frame that a signal interrupted. `in_call` says whether the thread
/// is known to be inside the allocator.
pub(super) fn record_own(stacks: &Stacks, in_call: bool) {
    let Some(record) = stacks.records.get(stacks.started.fetch_add(1, Relaxed)) else { return };
    record.in_call.store(in_call, Relaxed);
    let mut frames = 0;
    walk(&mut |address, was_interrupted| {
        // All that lies above the frame which a signal interrupted is a handler's.
        if was_interrupted {
            record.len.store(0, Relaxed);
            frames = 0;
        }
        if let Some(module) = Module::holding(address) {
            _ = writeln!(&mut { record }, "{:x} {}", address - module.bias, module.path);
        }
        frames += 1;
        frames >= MOST_FRAMES
    });
    stacks.finished.fetch_add(1, Relaxed);
}

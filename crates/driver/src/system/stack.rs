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

extern "C" fn visit_frame(context: *mut c_void, state: *mut c_void) -> c_int {
    let mut was_interrupted = 0;
    // SAFETY: the unwinder passes its context, and `state` is the pair in `record_own`.
    let (address, (record, frames)) =
        unsafe { (_Unwind_GetIPInfo(context, &mut was_interrupted), &mut *state.cast::<(&Record, usize)>()) };
    // All that lies above the frame which a signal interrupted is a handler's.
    if was_interrupted != 0 {
        record.len.store(0, Relaxed);
        *frames = 0;
    }
    // A return address may already belong to the next line.
    let address = address.wrapping_sub(usize::from(was_interrupted == 0));
    if let Some(module) = Module::holding(address) {
        _ = writeln!(record, "{:x} {}", address - module.bias, module.path);
    }
    *frames += 1;
    (*frames >= MOST_FRAMES).into()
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
    let mut state = (record, 0usize);
    // SAFETY: `visit_frame` takes this pair. If the stack is damaged it may crash, as the process is about to.
    unsafe { _Unwind_Backtrace(visit_frame, (&raw mut state).cast()) };
    stacks.finished.fetch_add(1, Relaxed);
}

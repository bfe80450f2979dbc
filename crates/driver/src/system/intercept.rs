//! Intercepting this process's own system calls, to refuse memory or to keep breakpoints working.
//!
//! A seccomp filter sends the calls to a thread of ours. Unlike a filter that raises a signal, that
//! works for threads which block signals, and for calls that bypass the C library. The thread is
//! made by a bare `clone`, so that the allocator is not called before a script calls it. It has no
//! thread-local storage of its own, and so makes only raw system calls.

use std::ffi::{c_int, c_void};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, IntoRawFd};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicUsize};

use rustix::fs::{Mode, OFlags};
use rustix::ioctl::{Updater, ioctl, opcode};
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};
use rustix::thread::futex;

use super::watch::StatusPage;
use crate::event::{InjectedFailure, SystemCall};

/// In the order of `SystemCall::ALL`.
const NUMBERS: [libc::c_long; 5] =
    [libc::SYS_mmap, libc::SYS_mremap, libc::SYS_brk, libc::SYS_mprotect, libc::SYS_madvise];
const NO_LISTENER: u32 = u32::MAX;

static LISTENER: AtomicU32 = AtomicU32::new(NO_LISTENER);
static OWN_MEMORY: AtomicI32 = AtomicI32::new(-1);
/// The thread that is inside the allocator, or 0. Only its calls count.
static CALLER: AtomicI32 = AtomicI32::new(0);
/// A bit for each system call that counts, and how many more go through before one is refused.
static TARGETS: AtomicU32 = AtomicU32::new(0);
static TO_PASS: AtomicUsize = AtomicUsize::new(0);
static IS_SET_EARLY: AtomicBool = AtomicBool::new(false);
static ONWARD: AtomicBool = AtomicBool::new(false);

/// From now on `refusal` holds, or with `None` no call is refused.
pub(crate) fn inject_failure(refusal: Option<InjectedFailure>) {
    TO_PASS.store(refusal.map_or(0, |refusal| refusal.nth as usize - 1), SeqCst);
    ONWARD.store(refusal.is_some_and(|refusal| refusal.onward), SeqCst);
    TARGETS.store(refusal.map_or(0, |refusal| refusal.call.map_or(u32::MAX, |call| 1 << call as u32)), SeqCst);
}

/// Sets the refusal that a script begins with, before that script is played.
pub(crate) fn set_early(refusal: InjectedFailure) {
    inject_failure(Some(refusal));
    IS_SET_EARLY.store(true, Relaxed);
}

/// Whether `set_early` was called, the first time that this is asked.
pub(crate) fn take_early() -> bool {
    IS_SET_EARLY.swap(false, Relaxed)
}

/// Names the thread that is inside the allocator, or with 0 none.
#[inline]
pub(crate) fn set_caller(thread: i32) {
    CALLER.store(thread, Relaxed);
}

/// One of the allocator's requests, as the status page's log holds it.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub(crate) call: SystemCall,
    /// The script's operation, or `None` before the first.
    pub(crate) operation: Option<usize>,
}

impl Request {
    pub(crate) fn of_entry(entry: u64) -> Self {
        Self {
            call: SystemCall::ALL[entry as usize % 8 % NUMBERS.len()],
            operation: (entry as usize / 8).checked_sub(1),
        }
    }
}

/// Intercepts requests for `memory`, and with `masks` every change of a signal mask, for the calling
/// thread and those that it starts. It lasts until the process ends.
pub(crate) fn install(memory: bool, masks: bool) -> io::Result<()> {
    let watched = NUMBERS.into_iter().filter(|_| memory).chain(masks.then_some(libc::SYS_rt_sigprocmask));
    let instruction =
        |code: u32, skip_unless_equal, k| libc::sock_filter { code: code as u16, jt: 0, jf: skip_unless_equal, k };
    let mut filter = vec![instruction(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0)];
    for number in watched {
        filter.push(instruction(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, number as u32));
        filter.push(instruction(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_USER_NOTIF));
    }
    filter.push(instruction(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_ALLOW));
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    if masks {
        OWN_MEMORY.store(rustix::fs::open(c"/proc/self/mem", OFlags::RDWR, Mode::empty())?.into_raw_fd(), SeqCst);
    }
    start_supervisor()?;
    rustix::thread::set_no_new_privs(true)?;
    // Without the second flag, some kernels slow the whole process down against speculative attacks.
    let flags = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
    // SAFETY: `program` is good for the call.
    let listener = unsafe { libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &program) };
    LISTENER.store(u32::try_from(listener).map_err(|_| io::Error::last_os_error())?, SeqCst);
    futex::wake(&LISTENER, futex::Flags::PRIVATE, 1)?;
    // A kernel before 5.5 has the filter, but cannot let a call go on. The supervisor then fails it.
    // SAFETY: neither changes anything.
    let goes_on = unsafe {
        libc::madvise(std::ptr::null_mut(), 0, libc::MADV_NORMAL) == 0
            && libc::sigprocmask(libc::SIG_BLOCK, std::ptr::null(), std::ptr::null_mut()) == 0
    };
    if goes_on { Ok(()) } else { Err(io::ErrorKind::Unsupported.into()) }
}

fn start_supervisor() -> io::Result<()> {
    const STACK: usize = 256 << 10;
    let shared = libc::CLONE_VM | libc::CLONE_FS | libc::CLONE_FILES | libc::CLONE_SIGHAND | libc::CLONE_THREAD;
    // SAFETY: the stack is new and never unmapped, and `supervise` uses no thread-local storage.
    let thread = unsafe {
        let stack = mmap_anonymous(std::ptr::null_mut(), STACK, ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE)?;
        libc::clone(supervise, stack.byte_add(STACK), shared, std::ptr::null_mut())
    };
    if thread > 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

extern "C" fn supervise(_: *mut c_void) -> c_int {
    const RECEIVE: u32 = opcode::read_write::<libc::seccomp_notif>(b'!', 0);
    const SEND: u32 = opcode::read_write::<libc::seccomp_notif_resp>(b'!', 1);
    while LISTENER.load(SeqCst) == NO_LISTENER {
        _ = futex::wait(&LISTENER, futex::Flags::PRIVATE, NO_LISTENER, None);
    }
    // SAFETY: the listener is never closed, a zeroed notification is valid, and each opcode has its type.
    unsafe {
        let listener = BorrowedFd::borrow_raw(LISTENER.load(SeqCst) as i32);
        loop {
            let mut request: libc::seccomp_notif = std::mem::zeroed();
            if ioctl(listener, Updater::<RECEIVE, _>::new(&mut request)).is_ok()
                && ioctl(listener, Updater::<SEND, _>::new(&mut respond(&request))) == Err(rustix::io::Errno::INVAL)
            {
                let mut failure = libc::seccomp_notif_resp { id: request.id, val: 0, error: -libc::ENOSYS, flags: 0 };
                _ = ioctl(listener, Updater::<SEND, _>::new(&mut failure));
            }
        }
    }
}

fn respond(request: &libc::seccomp_notif) -> libc::seccomp_notif_resp {
    let answer = |val, error: c_int| libc::seccomp_notif_resp { id: request.id, val, error: -error, flags: 0 };
    let go_on = libc::seccomp_notif_resp { flags: libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32, ..answer(0, 0) };
    let number = libc::c_long::from(request.data.nr);
    let [first, second, ..] = request.data.args;
    if number == libc::SYS_rt_sigprocmask && first != libc::SIG_UNBLOCK as u64 && second != 0 {
        spare_the_trap_signal(request.pid as i32, second);
    }
    let call = NUMBERS.iter().position(|&known| known == number).map(|index| SystemCall::ALL[index]);
    let (Some(call), Some(status_page)) =
        (call.filter(|_| request.pid as i32 == CALLER.load(Relaxed)), StatusPage::own())
    else {
        return go_on;
    };
    // SAFETY: a break of 0 only asks where the break is, and cannot fail.
    let current_break = || unsafe { libc::syscall(libc::SYS_brk, 0) };
    if call == SystemCall::Brk && first as i64 <= current_break() {
        return go_on;
    }
    status_page.system_calls.push(8 * status_page.operation.load(Relaxed) as u64 + call as u64);
    if TARGETS.load(SeqCst) >> call as u32 & 1 == 0
        || TO_PASS.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)).is_ok()
    {
        return go_on;
    }
    if !ONWARD.load(SeqCst) {
        TARGETS.store(0, SeqCst);
    }
    status_page.refusals.fetch_add(1, Relaxed);
    status_page.refused_in_this_call.store(true, Relaxed);
    match call {
        SystemCall::Brk => answer(current_break(), 0),
        // This is what a program gets that has locked its memory.
        SystemCall::Madvise => answer(0, libc::EINVAL),
        _ => answer(0, libc::ENOMEM),
    }
}

/// Takes the trap signal out of the mask at `address`, which `thread` is about to block.
fn spare_the_trap_signal(thread: i32, address: u64) {
    // SAFETY: the file was opened before the filter was installed, and is never closed.
    let memory = unsafe { BorrowedFd::borrow_raw(OWN_MEMORY.load(SeqCst).as_raw_fd()) };
    // A process that was forked from this one has the filter too, and memory of its own.
    let mut path = [0u8; 40];
    _ = io::Write::write_fmt(&mut &mut path[..], format_args!("/proc/self/task/{thread}"));
    let is_ours = std::ffi::CStr::from_bytes_until_nul(&path).is_ok_and(|path| rustix::fs::stat(path).is_ok());
    let mut first_byte = [0];
    if is_ours && rustix::io::pread(memory, &mut first_byte, address) == Ok(1) {
        // The mask may be a constant, which only this file can write to.
        _ = rustix::io::pwrite(memory, &[first_byte[0] & !(1 << (libc::SIGTRAP - 1))], address);
    }
}

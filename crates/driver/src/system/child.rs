//! A forked process that cannot outlive its parent.

use std::ffi::{c_int, c_void};
use std::io::{self, Read};
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{self, Pid, Resource, Rlimit, Signal, WaitOptions, WaitStatus};

use super::watch::{Board, CURRENT_LANE};
use crate::input::names::printable;

/// Killed and reaped when dropped.
pub(crate) struct Child {
    pid: Pid,
    reaped: bool,
    output: io::PipeReader,
    /// The end of what it printed.
    last_words: Vec<u8>,
}

impl Child {
    /// Forks. The child runs `work`, with its output captured, and exits.
    pub(crate) fn start(board: &Board, work: impl FnOnce()) -> io::Result<Self> {
        let (output, output_end) = io::pipe()?;
        let parent = process::getpid();
        // SAFETY: the child runs only `work`, and leaves by `_exit`. If another thread holds a lock
        // that it needs, it hangs, and is killed.
        match unsafe { libc::fork() } {
            0 => {
                become_child(parent, &output_end, board);
                // The panic hook aborts, so this does not unwind into the parent's code.
                work();
                exit_child()
            }
            pid => {
                let pid = Pid::from_raw(pid.max(0)).ok_or_else(io::Error::last_os_error)?;
                Ok(Self { pid, reaped: false, output, last_words: Vec::new() })
            }
        }
    }

    /// Its status, if it ends within a moment.
    pub(crate) fn poll(&mut self) -> io::Result<Option<WaitStatus>> {
        self.listen();
        let status = process::waitpid(Some(self.pid), WaitOptions::NOHANG)?.map(|(_, status)| status);
        self.reaped = status.is_some();
        Ok(status)
    }

    pub(crate) fn wait(&mut self) -> io::Result<WaitStatus> {
        loop {
            if let Some(status) = self.poll()? {
                return Ok(status);
            }
        }
    }

    pub(crate) fn kill(&mut self) -> io::Result<WaitStatus> {
        process::kill_process(self.pid, Signal::KILL)?;
        let ended = rustix::io::retry_on_intr(|| process::waitpid(Some(self.pid), WaitOptions::empty()))?;
        self.reaped = true;
        self.listen();
        ended.map(|(_, status)| status).ok_or(io::ErrorKind::NotFound.into())
    }

    /// The end of what it printed, on one line.
    pub(crate) fn last_words(&self) -> String {
        printable(&String::from_utf8_lossy(&self.last_words).split_whitespace().collect::<Vec<_>>().join(" "))
    }

    /// Waits a little for output, or for the end of it.
    fn listen(&mut self) {
        const KEPT: usize = 600;
        let moment = Timespec { tv_sec: 0, tv_nsec: 50_000_000 };
        if poll(&mut [PollFd::new(&self.output, PollFlags::IN)], Some(&moment)) != Ok(1) {
            return;
        }
        let mut buffer = [0; 1 << 16];
        match self.output.read(&mut buffer) {
            Ok(len @ 1..) => self.last_words.extend(&buffer[..len]),
            // Its output closes just before it can be reaped.
            _ if !self.reaped => std::thread::sleep(Duration::from_micros(100)),
            _ => {}
        }
        self.last_words.drain(..self.last_words.len().saturating_sub(KEPT));
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if !self.reaped {
            _ = self.kill();
        }
    }
}

static CHILD_BOARD: AtomicPtr<Board> = AtomicPtr::new(std::ptr::null_mut());

fn become_child(parent: Pid, output: &io::PipeWriter, board: &Board) {
    _ = process::set_parent_process_death_signal(Some(Signal::KILL));
    if process::getppid() != Some(parent) {
        exit_child();
    }
    _ = process::setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
    _ = rustix::stdio::dup2_stdout(output).and(rustix::stdio::dup2_stderr(output));
    // A test harness would capture the message in memory that the parent never sees.
    std::panic::set_hook(Box::new(|panic| {
        _ = rustix::io::write(rustix::stdio::stderr(), panic.to_string().as_bytes());
        std::process::abort();
    }));
    CHILD_BOARD.store(std::ptr::from_ref(board).cast_mut(), Relaxed);
    // SAFETY: a zeroed `sigaction` is valid, and the handler only stores to atomics.
    unsafe {
        // The parent decides what Ctrl-C means.
        libc::signal(libc::SIGINT, libc::SIG_IGN);
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = note_signal as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_RESETHAND;
        for signal in [libc::SIGSEGV, libc::SIGBUS, libc::SIGABRT, libc::SIGILL, libc::SIGFPE] {
            libc::sigaction(signal, &action, std::ptr::null_mut());
        }
    }
}

extern "C" fn note_signal(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the board outlives the child, the kernel passes `info`, and `raise` is signal-safe.
    unsafe {
        let board = &*CHILD_BOARD.load(Relaxed);
        board.signalled_lane.store(CURRENT_LANE.get().map_or(0, |lane| lane + 1), Relaxed);
        board.signalled_address.store((*info).si_addr().addr(), Relaxed);
        libc::raise(signal);
    }
}

pub(crate) fn exit_child() -> ! {
    // SAFETY: it ends the process, and runs none of the parent's exit handlers.
    unsafe { libc::_exit(0) }
}

/// What `question` answers in a copy of this process, so that asking changes nothing here. `None`
/// if the copy crashes, or takes seconds. No fork handler runs.
pub(crate) fn ask_a_copy(question: impl FnOnce() -> u8) -> Option<u8> {
    const SECONDS: u32 = 2;
    // SAFETY: this `clone` is a fork. The copy runs only `question`, and leaves by `_exit`.
    let pid = unsafe {
        let pid = libc::syscall(libc::SYS_clone, libc::SIGCHLD, 0usize, 0usize, 0usize, 0usize);
        if pid == 0 {
            _ = process::set_parent_process_death_signal(Some(Signal::KILL));
            libc::alarm(SECONDS);
            libc::_exit(question().into());
        }
        Pid::from_raw(pid.max(0) as i32)?
    };
    let (_, status) = rustix::io::retry_on_intr(|| process::waitpid(Some(pid), WaitOptions::empty())).ok()??;
    status.exit_status().map(|answer| answer as u8)
}

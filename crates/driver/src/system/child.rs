//! A forked process that cannot outlive its parent.

use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{self, Pid, Resource, Rlimit, Signal, WaitId, WaitIdOptions, WaitOptions, WaitStatus};

use super::output::Output;
use super::watch::StatusPage;

/// How long a parent waits for a child before it looks at how the child is doing.
pub(crate) const MOMENT: Duration = Duration::from_millis(25);

/// Killed and reaped when dropped.
pub(crate) struct Child {
    pub(super) pid: Pid,
    reaped: bool,
    pipe: io::PipeReader,
    output: Output,
}

/// Waits until one of the children behind `pipes` prints or ends, or for `longest`.
pub(super) fn wait_for_any<'p>(pipes: impl IntoIterator<Item = BorrowedFd<'p>>, longest: Duration) -> bool {
    let mut watched: Vec<_> = pipes.into_iter().map(|pipe| PollFd::from_borrowed_fd(pipe, PollFlags::IN)).collect();
    poll(&mut watched, Timespec::try_from(longest).ok().as_ref()).is_ok_and(|ready| ready > 0)
}

impl Child {
    /// Forks. The child runs `work`, with its output captured, and exits.
    pub(crate) fn start(status_page: &StatusPage, work: impl FnOnce()) -> io::Result<Self> {
        Self::start_after(status_page, || (), work)
    }

    /// As `start`, but the child runs `prepare` before it has allocated or freed anything.
    pub(super) fn start_after(
        status_page: &StatusPage,
        prepare: impl FnOnce(),
        work: impl FnOnce(),
    ) -> io::Result<Self> {
        let (pipe, output_end) = io::pipe()?;
        let parent = process::getpid();
        // SAFETY: the child runs only the closures, and leaves by `_exit`. If another thread holds a lock
        // that it needs, it hangs, and is killed.
        match unsafe { libc::fork() } {
            0 => {
                become_child(parent, &output_end);
                prepare();
                // SAFETY: the child leaves by `_exit`, so nothing unmaps its copy of the status page.
                unsafe { super::fatal::report_to(status_page) };
                // The panic hook aborts, so this does not unwind into the parent's code.
                work();
                exit_child()
            }
            pid => {
                let pid = Pid::from_raw(pid.max(0)).ok_or_else(io::Error::last_os_error)?;
                Ok(Self { pid, reaped: false, pipe, output: Output::default() })
            }
        }
    }

    pub(super) fn pipe(&self) -> BorrowedFd<'_> {
        self.pipe.as_fd()
    }

    /// Whether the child has ended. It is not reaped.
    pub(super) fn has_ended(&self) -> bool {
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        !matches!(process::waitid(WaitId::Pid(self.pid), options), Ok(None))
    }

    /// The child's status, if it ends within `patience`.
    pub(crate) fn poll(&mut self, patience: Duration) -> io::Result<Option<WaitStatus>> {
        let is_closed = self.listen(patience);
        let mut status = process::waitpid(Some(self.pid), WaitOptions::NOHANG)?;
        if is_closed && status.is_none() {
            // A child's output closes just before it can be reaped.
            std::thread::sleep(Duration::from_micros(20));
            status = process::waitpid(Some(self.pid), WaitOptions::NOHANG)?;
        }
        self.reaped = status.is_some();
        if self.reaped && !is_closed {
            self.listen(Duration::ZERO);
        }
        Ok(status.map(|(_, status)| status))
    }

    pub(crate) fn wait(&mut self) -> io::Result<WaitStatus> {
        loop {
            if let Some(status) = self.poll(MOMENT)? {
                return Ok(status);
            }
        }
    }

    pub(crate) fn kill(&mut self) -> io::Result<WaitStatus> {
        process::kill_process(self.pid, Signal::KILL)?;
        let ended = rustix::io::retry_on_intr(|| process::waitpid(Some(self.pid), WaitOptions::empty()))?;
        self.reaped = true;
        self.listen(Duration::ZERO);
        ended.map(|(_, status)| status).ok_or(io::ErrorKind::NotFound.into())
    }

    /// What it printed that explains its end, on one line.
    pub(crate) fn last_words(&self) -> String {
        self.output.on_one_line()
    }

    /// Waits a little for output. Returns whether the output has ended.
    fn listen(&mut self, patience: Duration) -> bool {
        if !wait_for_any([self.pipe()], patience) {
            return false;
        }
        let mut buffer = [0; 1 << 16];
        let len = self.pipe.read(&mut buffer).unwrap_or(0);
        self.output.add(&buffer[..len]);
        len == 0
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if !self.reaped {
            _ = self.kill();
        }
    }
}

fn become_child(parent: Pid, output: &io::PipeWriter) {
    _ = process::set_parent_process_death_signal(Some(Signal::KILL));
    if process::getppid() != Some(parent) {
        exit_child();
    }
    _ = process::setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
    _ = rustix::stdio::dup2_stdout(output).and(rustix::stdio::dup2_stderr(output));
    // SAFETY: a zeroed set is empty. The signals of breakpoints and probes must get through.
    unsafe { libc::sigprocmask(libc::SIG_SETMASK, &std::mem::zeroed(), std::ptr::null_mut()) };
}

pub(crate) fn exit_child() -> ! {
    // SAFETY: `_exit` ends the process, and runs none of the parent's exit handlers.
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

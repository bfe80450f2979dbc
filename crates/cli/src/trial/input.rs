//! The same standard input for every run.

use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Seek, SeekFrom, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::{ChildStdin, Stdio};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::files::path_for_others;

const MAX_BYTES: u64 = 4 << 30;

pub(super) enum Input {
    Nothing,
    File {
        file: File,
        start: u64,
    },
    /// A pipe, with a copy of what has been read of it. The pipe is read only as far as a run wants, since it
    /// may never end.
    Stream {
        source: File,
        copy: File,
        len: u64,
        has_ended: bool,
    },
}

fn is_ready(file: BorrowedFd, wanted: PollFlags) -> bool {
    poll(&mut [PollFd::new(&file, wanted)], Some(&Timespec { tv_sec: 0, tv_nsec: 5_000_000 })) == Ok(1)
}

impl Input {
    pub(super) fn of_this_process() -> io::Result<Self> {
        let mut file = File::from(io::stdin().as_fd().try_clone_to_owned()?);
        let dev_null = rustix::fs::makedev(1, 3);
        let is_null = file.metadata()?.rdev() == dev_null;
        if file.is_terminal() || is_null {
            return Ok(Self::Nothing);
        } else if file.metadata()?.is_file() && File::open(path_for_others(&file)).is_ok() {
            return Ok(Self::File { start: file.stream_position()?, file });
        }
        Ok(Self::Stream { source: file, copy: tempfile::tempfile()?, len: 0, has_ended: false })
    }

    /// The standard input for one run. If that is a pipe, `feed` has to fill it.
    pub(super) fn open(&self) -> io::Result<Stdio> {
        Ok(match self {
            Self::Nothing => Stdio::null(),
            Self::Stream { .. } => Stdio::piped(),
            Self::File { file, start } => {
                let mut own = File::open(path_for_others(file))?;
                own.seek(SeekFrom::Start(*start))?;
                own.into()
            }
        })
    }

    /// Writes the stream from its start to `pipe`, until it ends, the reader goes, or the run `is_over`.
    pub(super) fn feed(&mut self, mut pipe: ChildStdin, is_over: &AtomicBool) -> io::Result<()> {
        let Self::Stream { source, copy, len, has_ended } = self else { return Ok(()) };
        rustix::io::ioctl_fionbio(&pipe, true)?;
        let mut buffer = vec![0; 1 << 16];
        let mut position = 0;
        while !is_over.load(Relaxed) {
            if position < *len {
                if is_ready(pipe.as_fd(), PollFlags::OUT) {
                    let count = copy.read_at(&mut buffer, position)?;
                    match pipe.write(&buffer[..count]) {
                        Ok(written) => position += written as u64,
                        Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                        Err(_) => break,
                    }
                }
            } else if *has_ended {
                break;
            } else if is_ready(source.as_fd(), PollFlags::IN) {
                // A descriptor that cannot be read, as `nohup` leaves one, counts as empty.
                let count = rustix::io::retry_on_intr(|| rustix::io::read(&*source, &mut buffer)).unwrap_or(0);
                *has_ended = count == 0;
                copy.write_all(&buffer[..count])?;
                *len += count as u64;
                if *len > MAX_BYTES {
                    return Err(io::Error::other("it is longer than the limit of 4 GiB; give it as a file, with `<`"));
                }
            }
        }
        Ok(())
    }
}

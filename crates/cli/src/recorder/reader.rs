//! The recorder's end of the ring.

use std::fs::File;
use std::io;
use std::ops::Deref;
use std::process::{Child, Command, ExitStatus};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use heapquake_driver::internal::Call;
use memmap2::MmapRaw;
use rustix::process::{Pid, Signal, kill_process};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

use super::ring::{self, CELLS, Cell, Ring};

/// Reading close behind the program would take each cache line from it as it writes.
const NAP: Duration = Duration::from_millis(1);

pub(super) struct SharedRing(MmapRaw);

impl SharedRing {
    /// `file` is empty.
    pub(super) fn new(file: &File) -> io::Result<Self> {
        file.set_len(size_of::<Ring>() as u64)?;
        let ring = Self(MmapRaw::map_raw(file)?);
        ring.recorder.store(std::process::id(), Relaxed);
        Ok(ring)
    }
}

impl Deref for SharedRing {
    type Target = Ring;

    fn deref(&self) -> &Ring {
        // SAFETY: the mapping is as large as a ring, which is only atomics.
        unsafe { &*self.0.as_ptr().cast() }
    }
}

/// Yields the program's calls in their order, until it ends or replaces itself.
pub(super) struct Reader<'r> {
    ring: &'r Ring,
    child: Child,
    has_ended: bool,
    /// A signal that was sent to us, and is meant for the program.
    to_pass_on: Arc<AtomicUsize>,
    first_ticket: u64,
    next: u64,
    /// The tickets below this were drawn before the last nap.
    drawn: u64,
}

fn decode(cell: &Cell) -> Option<(u32, Call)> {
    let (address, size) = (cell.address.load(Relaxed), cell.size.load(Relaxed));
    let allocate = |align, zeroed| Call::Allocate { address, size, align, zeroed };
    let call = match cell.kind.load(Relaxed) {
        ring::MALLOC => allocate(0, false),
        ring::CALLOC => allocate(0, true),
        ring::FREE => Call::Free { address },
        ring::BEGIN_REALLOC => Call::BeginRealloc { address },
        ring::END_REALLOC => Call::EndRealloc { address, size },
        ring::EXIT => Call::Exit,
        kind => allocate(1u64.checked_shl(kind.checked_sub(ring::ALIGNED)?)?, false),
    };
    Some((cell.thread.load(Relaxed), call))
}

impl<'r> Reader<'r> {
    pub(super) fn start(ring: &'r Ring, mut command: Command) -> io::Result<Self> {
        let (child, to_pass_on) = (command.spawn()?, Arc::new(AtomicUsize::new(0)));
        // The terminal sends its own signals to the program too. We stay, to finish the trace.
        for (signal, passed_on) in [(SIGINT, 0), (SIGQUIT, 0), (SIGTERM, SIGTERM), (SIGHUP, SIGHUP)] {
            signal_hook::flag::register_usize(signal, to_pass_on.clone(), passed_on as usize)?;
        }
        Ok(Self { ring, child, has_ended: false, to_pass_on, first_ticket: 0, next: 0, drawn: 0 })
    }

    /// Moves on to the program that an `exec` started, if there is one.
    pub(super) fn follow_exec(&mut self) -> bool {
        let first = self.ring.first_ticket.load(Acquire);
        (self.next, self.drawn) = (self.next.max(first), self.drawn.max(first));
        std::mem::replace(&mut self.first_ticket, first) != first
    }

    pub(super) fn finish(mut self) -> io::Result<ExitStatus> {
        while self.by_ref().count() > 0 || self.follow_exec() {}
        self.child.wait()
    }

    /// Looks at the program and at what it has drawn. Returns whether there can be more to read.
    fn look_up(&mut self) -> bool {
        self.ring.read.0.store(self.next, Release);
        let had_ended = self.has_ended;
        if !had_ended {
            if let Some(signal) = Signal::from_named_raw(self.to_pass_on.swap(0, Relaxed) as i32) {
                _ = kill_process(Pid::from_child(&self.child), signal);
            }
            if self.next < self.drawn || self.ring.tickets.0.load(Relaxed) < self.next + CELLS / 8 {
                std::thread::sleep(NAP);
            }
            self.has_ended = !matches!(self.child.try_wait(), Ok(None));
        }
        // No ticket is read that a new program drew, because this is loaded before the test below.
        let drawn = self.ring.tickets.0.load(Acquire).min(self.next + CELLS / 4);
        let replaced = self.ring.first_ticket.load(Acquire) != self.first_ticket;
        self.drawn = if replaced { self.next } else { drawn };
        !replaced && (!had_ended || self.next < self.drawn)
    }
}

impl Iterator for Reader<'_> {
    type Item = (u32, Call);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let cell = &self.ring.cells.0[(self.next % CELLS) as usize];
            let is_filled = self.next < self.drawn && cell.stamp.load(Acquire) == self.next + 1;
            // A thread that died between drawing its ticket and filling its cell leaves a hole.
            if is_filled || (self.has_ended && self.next < self.drawn) {
                self.next += 1;
                if let Some(call) = is_filled.then(|| decode(cell)).flatten() {
                    return Some(call);
                }
            } else if !self.look_up() {
                return None;
            }
        }
    }
}

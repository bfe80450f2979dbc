//! A ledger that threads share, with its messages on.

use core::fmt::Display;
use std::io::{self, Write};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::ledger::{Ledger, Refusal};

/// A [`Ledger`] that writes the classic message and the layout after each operation.
///
/// One lock covers the operation and its printing, so each layout follows from the one before.
///
/// ```
/// use heapquake_alloc::classic::NarratedLedger;
///
/// let ledger = NarratedLedger::new(100, Vec::new());
/// ledger.malloc(1, 14)?;
/// let printed = String::from_utf8(ledger.finish()?)?;
/// assert_eq!(printed, "Memory initialized\n[-1][100][0]\nAllocated for thread 1\n[1][14][0]---[-1][86][14]\n");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct NarratedLedger<W>(Mutex<Narrator<W>>);

#[derive(Debug)]
struct Narrator<W> {
    ledger: Ledger,
    out: W,
    /// The first write that failed. The ledger goes on working.
    written: io::Result<()>,
}

impl<W: Write> NarratedLedger<W> {
    /// A ledger of `size` bytes that writes to `out`.
    pub fn new(size: usize, out: W) -> Self {
        let mut narrator = Narrator { ledger: Ledger::new(size), out, written: Ok(()) };
        narrator.say("Memory initialized\n");
        Self(Mutex::new(narrator))
    }

    /// [`Ledger::malloc`], told.
    pub fn malloc(&self, owner: u32, size: usize) -> Result<usize, Refusal> {
        let mut narrator = self.lock();
        let outcome = narrator.ledger.malloc(owner, size);
        narrator.tell(outcome, "Allocated", owner)
    }

    /// [`Ledger::free`], told.
    pub fn free(&self, owner: u32, index: usize) -> Result<(), Refusal> {
        let mut narrator = self.lock();
        let outcome = narrator.ledger.free(owner, index);
        narrator.tell(outcome, "Freed", owner)
    }

    /// Writes the layout alone.
    pub fn print(&self) {
        self.lock().say("");
    }

    /// A copy of the ledger as it is now.
    pub fn snapshot(&self) -> Ledger {
        self.lock().ledger.clone()
    }

    /// Gives the writer back, or the first error that it returned.
    pub fn finish(self) -> io::Result<W> {
        let narrator = self.0.into_inner().unwrap_or_else(PoisonError::into_inner);
        narrator.written.map(|()| narrator.out)
    }

    fn lock(&self) -> MutexGuard<'_, Narrator<W>> {
        // Only the writer can panic, and the ledger is whole by then.
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<W: Write> Narrator<W> {
    fn tell<T>(&mut self, outcome: Result<T, Refusal>, verb: &str, owner: u32) -> Result<T, Refusal> {
        match &outcome {
            Ok(_) => self.say(format_args!("{verb} for thread {owner}\n")),
            Err(refusal) => self.say(format_args!("{refusal}\n")),
        }
        outcome
    }

    /// One write for both lines, so that nothing else on the same output can come between them.
    fn say(&mut self, message: impl Display) {
        if self.written.is_ok() {
            self.written = self.out.write_all(std::format!("{message}{}\n", self.ledger).as_bytes());
        }
    }
}

//! Why a shared heap was not opened, or turned a call down.

use core::fmt;
use std::io;

use super::format::LONGEST_NAME;
use super::format::{QUEUES, VERSION};
use crate::error::{Corruption, SetupError, debug_as_sentence};

/// Why a shared heap could not be opened. A file that is no heap of this format is left as it is.
#[derive(thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// The system refused, as when the file is missing or its file system is full.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The size is impossible, or the file cannot be mapped.
    #[error(transparent)]
    Setup(#[from] SetupError),
    /// The file is something else, or comes from a machine of the other byte order.
    #[error("the file is not a shared heap")]
    Foreign,
    /// The file is shorter or longer than it says.
    #[error("the heap's file is truncated, or has grown")]
    Truncated,
    /// A later release made it, in the given format.
    #[error("the heap is in format {0}, which is newer than this release's format {VERSION}")]
    NewerFormat(u32),
    /// No one was using it, and its self-check failed.
    #[error("the heap is damaged: {0}")]
    Damaged(#[from] Corruption),
    /// Processes with another C library, word size or PID namespace are using it.
    #[error("the heap is in use by processes of another C library or PID namespace")]
    OtherPlatform,
    /// All 1023 slots are of participants that are alive, or dead and not reclaimed.
    #[error("the heap has no room for another participant")]
    TooManyParticipants,
}

/// This is what `main` prints when it passes the error up.
impl fmt::Debug for OpenError {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Io(error) => write!(out, "the heap's file cannot be used: {error} [{:?}]", error.kind()),
            _ => fmt::Display::fmt(self, out),
        }
    }
}

/// Why a [`SharedHeap`](super::SharedHeap) turned a call down. The heap is as it was.
#[derive(Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SharedError {
    /// The block was freed already, or the offset is not that of a block.
    #[error("there is no live block at that offset")]
    NotABlock,
    /// The block must be received or taken first.
    #[error("the block is held by a queue or a root")]
    InTransit,
    /// A participant can hand on only what it allocated, received, took or adopted.
    #[error("the block is not held by this participant")]
    NotHeld,
    /// The root shows a block that was published, or an offset that was set.
    #[error("the root is not empty")]
    RootOccupied,
    /// The root shows an offset that was set, and not published.
    #[error("the root does not hold the block that it shows")]
    NotPublished,
    /// There is no room for a resized block, or for a queue's bookkeeping.
    #[error("the heap is full")]
    Full,
    /// The name is empty or too long.
    #[error("a queue's name has 1 to {LONGEST_NAME} bytes")]
    BadName,
    /// A removed queue counts until the blocks that were received from it are freed.
    #[error("the heap has {QUEUES} queues already")]
    TooManyQueues,
    /// The queue was removed, or belongs to another heap.
    #[error("the queue does not exist any more")]
    NoSuchQueue,
    /// A queue's blocks must be received before it is removed.
    #[error("the queue is not empty")]
    QueueNotEmpty,
    /// Only a dead participant's blocks are queued again.
    #[error("the participant is alive")]
    Alive,
    /// The heap comes to the current format when it is next opened with no one else using it.
    #[error("a program that knows only format 1 has used the heap since it was last opened alone")]
    OldFormat,
}

debug_as_sentence!(SharedError);

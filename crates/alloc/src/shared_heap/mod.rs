//! A heap that processes share, and that survives the death of any of them.
//!
//! ```text
//! open          finding, making and joining a heap's file
//! hand_off      passing blocks on, through queues and roots
//! holders       listing and reclaiming what a participant holds
//! handle        allocating and freeing
//! scan          going through every block, with the lock held only briefly
//! verify        the self-check
//! queues, published, participants     their state, as a transaction changes it
//! transaction   one turn under the lock, and its changes to blocks
//! journal       the block layer's store, which can undo a transaction
//! mutex         the robust lock          presence   who is alive, by file locks
//! event_count   waking receivers         root       a slot that is read without the lock
//! offset        a block's place in the file
//! format, tag   the bytes of the file, and of a block's header
//! ```

mod errors;
mod event_count;
mod format;
mod hand_off;
mod handle;
mod holders;
#[cfg(test)]
mod interruptions;
mod journal;
mod mutex;
mod offset;
mod open;
mod participants;
mod presence;
mod published;
mod queues;
mod root;
mod scan;
mod tag;
mod transaction;
mod verify;

pub use errors::{OpenError, SharedError};
pub use hand_off::Received;
pub use handle::SharedHeap;
pub use offset::Offset;
pub use open::SharedOptions;
pub use participants::Participant;
pub use queues::Queue;

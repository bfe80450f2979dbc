//! What one line of a text trace says, in any format.

use super::blocks::{Blocks, Oddity, Outcome};
use super::output::Sink;
use crate::call::{Align, Function};
use crate::event::Action;

/// Address 0 is null.
#[derive(Clone, Copy)]
pub(super) enum Entry {
    Allocate {
        address: u64,
        size: u64,
        align: Align,
        zeroed: bool,
    },
    Free {
        address: u64,
    },
    Realloc {
        old: u64,
        new: u64,
        size: u64,
    },
    /// An id that is used again while it is live leaves its old block allocated.
    AllocateId {
        id: u64,
        size: u64,
        is_guessed: bool,
    },
    ReallocId {
        id: u64,
        size: u64,
    },
    Exit,
    Odd(Oddity),
    Nothing,
}

impl Entry {
    pub(super) fn malloc(address: u64, size: u64) -> Self {
        Self::Allocate { address, size, align: Align::NATURAL, zeroed: false }
    }

    /// The address of the live block that it is about, if any.
    #[inline]
    pub(super) fn live_block(self) -> Option<u64> {
        match self {
            Self::Free { address } | Self::Realloc { old: address, .. } | Self::ReallocId { id: address, .. } => {
                Some(address)
            }
            _ => None,
        }
    }

    #[inline]
    pub(super) fn apply(self, blocks: &mut Blocks<impl Sink>) -> Outcome {
        match self {
            Self::Allocate { address, size, align, zeroed: true } => {
                blocks.allocate(address, Action::request(Function::CALLOC, size, align))
            }
            Self::Allocate { address, size, align, .. } => {
                blocks.allocate(address, Action::malloc_aligned(size, align))
            }
            Self::Free { address } => blocks.free(address),
            Self::Realloc { old, new, size } => blocks.realloc(old, new, size),
            Self::AllocateId { id, size, is_guessed } => {
                if is_guessed {
                    blocks.count(Oddity::MissingSize);
                }
                blocks.detach(id);
                blocks.allocate(id, Action::malloc(size))
            }
            Self::ReallocId { id, size } => match blocks.detach(id) {
                None if size == 0 => Ok(()),
                None => blocks.allocate(id, Action::malloc(size)),
                name => blocks.finish_realloc(name, id, if size == 0 { 0 } else { id }, size),
            },
            Self::Exit => blocks.exit(),
            Self::Odd(oddity) => {
                blocks.count(oddity);
                Ok(())
            }
            Self::Nothing => Ok(()),
        }
    }
}

//! The rules of each heap, as far as `step` needs them to explain what the heap did.

/// The sizes of a buddy heap.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct BuddySizes {
    pub(crate) header: usize,
    pub(crate) min_block: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Design {
    FirstFit,
    BestFit,
    Tlsf,
    Buddy(BuddySizes),
    Slab,
    Ledger,
    Paged { header: usize, page: usize },
    ExactSlab { buddy: BuddySizes, objects: usize },
    FreeList,
}

/// First-fit, best-fit and TLSF share one shape of block.
const TAG_HEADER: usize = 8;
const TAG_GRANULE: u128 = 16;
const TAG_MIN_BLOCK: u128 = 32;

const CELL_HEADER: usize = 24;
const CELL_SIZE_FIELD: u128 = 8;

const SLAB_PAGES: BuddySizes = BuddySizes { header: 0, min_block: 4096 };

impl BuddySizes {
    fn block_size(self, payload: u128) -> u128 {
        // Only a slab of absurd objects can overflow this.
        let whole = payload.max(1).saturating_add(self.header as u128);
        whole.checked_next_power_of_two().unwrap_or(whole).max(self.min_block as u128)
    }
}

impl Design {
    /// How the heap works, in a few sentences.
    pub(super) fn rule(self) -> String {
        let tagged = |choice: &str| {
            format!(
                "A request takes {choice}. A block has a header of {TAG_HEADER} bytes, is a multiple of {TAG_GRANULE} \
                 and at least {TAG_MIN_BLOCK}. The first is at 8, so that pointers are multiples of {TAG_GRANULE}."
            )
        };
        match self {
            Self::FirstFit => tagged("the lowest free block that fits"),
            Self::BestFit => tagged("the smallest free block that fits"),
            Self::Tlsf => tagged("the first free block from a list of sizes just above its own"),
            Self::Buddy(BuddySizes { header, min_block }) => {
                let header = if header == 0 { String::new() } else { format!(" and a header of {header} bytes") };
                format!(
                    "A request takes the smallest power of two, from {min_block} on, that holds it{header}. A larger \
                     block is halved to make one. The two halves are buddies, and join again when both are free."
                )
            }
            Self::Slab => "A request up to 8 KiB is rounded up to a size class, and takes a slot in a slab of that \
                           class. Slabs and larger requests are blocks of a buddy heap."
                .to_owned(),
            Self::Ledger => "A request takes the front of the first free block that fits, and only its thread may \
                             free it. The classic layout is [owner][size][index] for each block: the owner is a \
                             thread, or -1 for a free block, and the index is the offset."
                .to_owned(),
            Self::Paged { header, page } => format!(
                "A request takes the smallest free block that fits, or else the heap grows by pages of {page} bytes. \
                 Each block has a header of {header} bytes. `shrink` gives back the free pages at the end."
            ),
            Self::ExactSlab { buddy, objects } => format!(
                "Each size has slabs of its own, with {objects} slots each. A slot has a header of {} bytes. A slab \
                 is a block of a buddy heap, and goes back to it when it is empty.",
                buddy.header
            ),
            Self::FreeList => format!(
                "A request is rounded up to 8, and cut from the first free cell that fits. The header has \
                 {CELL_SIZE_FIELD} bytes in a used block and {CELL_HEADER} in a free cell. The heap's first 8 bytes \
                 point to the first cell. Only `merge` joins cells."
            ),
        }
    }

    /// The strictest alignment that the heap can give, if it has a limit.
    pub(super) fn max_align(self) -> Option<usize> {
        match self {
            Self::Ledger | Self::Paged { .. } | Self::ExactSlab { .. } => Some(1),
            Self::FreeList => Some(8),
            Self::FirstFit | Self::BestFit | Self::Tlsf | Self::Buddy(_) | Self::Slab => None,
        }
    }

    pub(super) fn has_headers(self) -> bool {
        match self {
            Self::Ledger | Self::Slab => false,
            Self::Buddy(buddy) | Self::ExactSlab { buddy, .. } => buddy.header > 0,
            Self::FirstFit | Self::BestFit | Self::Tlsf | Self::Paged { .. } | Self::FreeList => true,
        }
    }

    /// The bytes at the front of a free block that the heap keeps for itself.
    pub(super) fn free_header(self) -> usize {
        match self {
            Self::FirstFit | Self::BestFit | Self::Tlsf => TAG_HEADER,
            Self::Paged { header, .. } => header,
            Self::FreeList => CELL_HEADER,
            Self::Buddy(_) | Self::Slab | Self::Ledger | Self::ExactSlab { .. } => 0,
        }
    }

    /// The smallest free block that can serve `size` bytes, when no slab has a slot for them.
    pub(super) fn block_size(self, size: usize) -> u128 {
        let size = size as u128;
        match self {
            Self::FirstFit | Self::BestFit | Self::Tlsf => {
                (size + TAG_HEADER as u128).next_multiple_of(TAG_GRANULE).max(TAG_MIN_BLOCK)
            }
            Self::Buddy(buddy) => buddy.block_size(size),
            Self::Slab => SLAB_PAGES.block_size(size),
            Self::Ledger => size,
            Self::Paged { header, .. } => size + header as u128,
            Self::ExactSlab { buddy, objects } => {
                let slot = (size + buddy.header as u128).max(1);
                buddy.block_size(slot.saturating_mul(objects as u128))
            }
            Self::FreeList => (size.next_multiple_of(8) + CELL_SIZE_FIELD).max(CELL_HEADER as u128),
        }
    }

    /// What a double free would do to a heap that trusts its callers. `None` if the heap checks each free.
    pub(super) fn double_free_damage(self) -> Option<&'static str> {
        match self {
            Self::FirstFit | Self::BestFit | Self::Tlsf => Some(
                "It would take the bytes before the pointer for a live block's header, and list that block as free \
                 again. Two later requests could then get the same bytes.",
            ),
            Self::Slab => Some(
                "It would count the same bytes as free twice. Memory that holds live objects could then be handed \
                 out again.",
            ),
            Self::Buddy(_) | Self::Ledger | Self::Paged { .. } | Self::ExactSlab { .. } | Self::FreeList => None,
        }
    }
}

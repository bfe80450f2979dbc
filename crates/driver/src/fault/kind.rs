//! The kinds of fault, and how grave each is.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::input::{InputError, names};

/// Which promise an allocator broke.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum FaultKind {
    /// A block is not aligned as promised.
    Misaligned,
    /// A block lies outside the heap's region.
    OutOfBounds,
    /// Two live blocks share bytes.
    Overlap,
    /// The bytes of a live block changed.
    Corruption,
    /// A realloc, successful or not, lost the block's contents.
    ReallocContents,
    /// A zeroed allocation is not zero.
    CallocNotZero,
    /// A request that no machine could meet succeeded.
    SizeOverflow,
    /// The bytes that `malloc_usable_size` reports are too few, or not all usable.
    UsableSize,
    /// The heap's own self-check failed.
    SelfCheck,
    /// The heap's blocks or counters differ from what is live.
    Accounting,
    /// With everything freed, a bounded heap refuses a request that it served when new.
    LostCapacity,
    /// Memory keeps growing under a steady live set.
    UnboundedGrowth,
    /// The process died.
    Crash,
    /// No thread made progress.
    Hang,
    /// A forked child could not allocate.
    ForkDeadlock,
    /// A call answers a bad or a null argument otherwise than its standard says.
    ErrorCode,
    /// Nothing could be checked, as when every request fails. It is never a pass.
    NotChecked,
    /// A heap with no bound refuses an ordinary request.
    RefusedRequest,
    /// A realloc read past the end of the old block.
    OverRead,
}

impl FaultKind {
    /// Damage comes first, then wrong contents, then waste, and last a wrong code.
    const GRAVEST_FIRST: [Self; 19] = [
        Self::Overlap,
        Self::Corruption,
        Self::OutOfBounds,
        Self::Crash,
        Self::Hang,
        Self::ForkDeadlock,
        Self::SizeOverflow,
        Self::UsableSize,
        Self::ReallocContents,
        Self::CallocNotZero,
        Self::OverRead,
        Self::SelfCheck,
        Self::Accounting,
        Self::RefusedRequest,
        Self::Misaligned,
        Self::UnboundedGrowth,
        Self::LostCapacity,
        Self::ErrorCode,
        Self::NotChecked,
    ];

    /// 0 for the gravest.
    pub(crate) fn rank(self) -> usize {
        Self::GRAVEST_FIRST.iter().position(|&kind| kind == self).unwrap_or(usize::MAX)
    }

    /// One bug that damages the heap shows as any of these, as luck has it.
    pub(crate) fn is_damage(self) -> bool {
        self.rank() <= Self::Hang.rank()
    }

    /// Whether one bug can show as either. Bytes that are wrongly said to be usable get damaged too.
    pub(crate) fn is_like(self, other: Self) -> bool {
        let damages = |kind: Self| kind.is_damage() || kind == Self::UsableSize;
        self == other || (damages(self) && damages(other))
    }
}

/// Reads a kind's name, such as `lost-capacity`.
impl FromStr for FaultKind {
    type Err = InputError;

    fn from_str(typed: &str) -> Result<Self, InputError> {
        let words = Self::GRAVEST_FIRST.map(|kind| kind.to_string());
        let choices: Vec<_> = words.iter().map(String::as_str).zip(Self::GRAVEST_FIRST).collect();
        names::choose("kind of fault", typed, &choices).map_err(InputError::new)
    }
}

impl fmt::Display for FaultKind {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(out)
    }
}

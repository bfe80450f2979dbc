//! The rules that can be waived, so that a check can go on past a fault which does no damage.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Rule {
    PlainAlignment,
    RequestedAlignment,
    Zeroing,
    ReallocContents,
    OverRead,
    Service,
    ErrnoOfFailure,
    ErrnoOfFree,
    BadArguments,
    Structure,
    Capacity,
}

impl Rule {
    /// What is no longer checked once it is waived.
    pub(crate) fn subject(self) -> &'static str {
        match self {
            Self::PlainAlignment => "alignment up to 16 bytes",
            Self::RequestedAlignment => "alignments that are asked for",
            Self::Zeroing => "whether calloc zeroes",
            Self::ReallocContents => "what realloc copies",
            Self::OverRead => "how far realloc reads",
            Self::Service => "whether ordinary requests are served",
            Self::ErrnoOfFailure => "errno after a failure",
            Self::ErrnoOfFree => "errno after free",
            Self::BadArguments => "bad arguments",
            Self::Structure => "the heap's own structure",
            Self::Capacity => "capacity",
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Waived(u16);

impl Waived {
    pub(crate) fn with(self, rule: Rule) -> Self {
        Self(self.0 | 1 << rule as u16)
    }

    #[inline]
    pub(crate) fn enforces(self, rule: Rule) -> bool {
        self.0 >> rule as u16 & 1 == 0
    }
}

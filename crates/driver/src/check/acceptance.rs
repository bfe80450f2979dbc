//! The options with which a user accepts a fault, as the command line and the builder spell them.

use crate::fault::FaultKind;

/// A kind of fault that the user accepts.
#[derive(Clone, Copy, Debug)]
pub(super) struct Allowance {
    pub(super) kind: FaultKind,
    /// With this, only a fault whose script needs that operation is accepted.
    pub(super) operation: Option<&'static str>,
}

#[derive(Clone, Copy)]
pub(super) enum Acceptance {
    MinAlign(usize),
    MaxAlign(usize),
    MaxSize(u64),
    Arena,
    Allow(Allowance),
}

impl Acceptance {
    pub(super) fn as_an_option(self) -> String {
        match self {
            Self::MinAlign(bytes) => format!("--min-align {bytes}"),
            Self::MaxAlign(bytes) => format!("--max-align {bytes}"),
            Self::MaxSize(bytes) => format!("--max-size {bytes}"),
            Self::Arena => "--arena".to_owned(),
            Self::Allow(Allowance { kind, operation: None }) => format!("--allow {kind}"),
            Self::Allow(Allowance { kind, operation: Some(word) }) => format!("--allow {kind}:{word}"),
        }
    }

    pub(super) fn as_a_method(self) -> String {
        match self {
            Self::MinAlign(bytes) => format!(".min_align({bytes})"),
            Self::MaxAlign(bytes) => format!(".max_align({bytes})"),
            Self::MaxSize(bytes) => format!(".max_size({bytes})"),
            Self::Arena => ".arena(true)".to_owned(),
            Self::Allow(Allowance { kind, operation: None }) => format!(".allow(FaultKind::{kind:?})"),
            Self::Allow(Allowance { kind, operation: Some(word) }) => {
                format!(".allow_with(FaultKind::{kind:?}, {word:?})?")
            }
        }
    }
}

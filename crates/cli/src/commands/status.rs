//! How a command ends.

/// The exit status.
#[derive(Clone, Copy)]
pub(crate) enum Status {
    Passed,
    Found,
    Unusable,
    CannotTell,
    Interrupted,
    /// That of a recorded program.
    Of(u8),
}

impl Status {
    pub(crate) fn code(self) -> u8 {
        match self {
            Self::Passed => 0,
            Self::Found => 1,
            Self::Unusable => 2,
            Self::CannotTell => 3,
            Self::Interrupted => 130,
            Self::Of(code) => code,
        }
    }
}

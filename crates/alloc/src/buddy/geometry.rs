//! The options of a buddy heap.

/// Which block is halved when none has exactly the size wanted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Split {
    /// The lowest block of the smallest size that has one.
    #[default]
    Smallest,
    /// The lowest block of any larger size.
    Lowest,
}

/// The shape of a [`Buddy`](super::Buddy) heap. The default has no header and 16-byte blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub(crate) header: usize,
    pub(crate) min_block: usize,
    pub(crate) split: Split,
}

impl Default for Geometry {
    fn default() -> Self {
        Self { header: 0, min_block: 16, split: Split::Smallest }
    }
}

impl Geometry {
    /// The textbook shape: a 4-byte header, and blocks of 1 KiB and more.
    pub fn classic() -> Self {
        Self::default().header(4).min_block(1024)
    }

    /// Sets the bytes left in front of each payload.
    #[must_use]
    pub fn header(self, header: usize) -> Self {
        Self { header, ..self }
    }

    /// Sets the smallest block, a power of two.
    #[must_use]
    pub fn min_block(self, min_block: usize) -> Self {
        Self { min_block, ..self }
    }

    /// Sets which block is halved.
    #[must_use]
    pub fn split(self, split: Split) -> Self {
        Self { split, ..self }
    }
}

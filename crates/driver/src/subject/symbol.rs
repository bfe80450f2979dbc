//! The functions that a malloc library may define.

use serde::{Deserialize, Serialize};

/// C's functions, and then C++'s operators by their mangled names.
pub(crate) const SYMBOLS: [&str; 29] = [
    "malloc",
    "free",
    "calloc",
    "realloc",
    "posix_memalign",
    "aligned_alloc",
    "memalign",
    "valloc",
    "pvalloc",
    "malloc_usable_size",
    "reallocarray",
    "free_sized",
    "free_aligned_sized",
    "_Znwm",
    "_Znam",
    "_ZnwmSt11align_val_t",
    "_ZnamSt11align_val_t",
    "_ZnwmRKSt9nothrow_t",
    "_ZnamRKSt9nothrow_t",
    "_ZnwmSt11align_val_tRKSt9nothrow_t",
    "_ZnamSt11align_val_tRKSt9nothrow_t",
    "_ZdlPv",
    "_ZdaPv",
    "_ZdlPvSt11align_val_t",
    "_ZdaPvSt11align_val_t",
    "_ZdlPvm",
    "_ZdaPvm",
    "_ZdlPvmSt11align_val_t",
    "_ZdaPvmSt11align_val_t",
];

/// Where the eight forms of `new`, and the eight of `delete`, begin in [`SYMBOLS`].
const FIRST_NEW: usize = 13;
const FIRST_DELETE: usize = 21;

/// An index into [`SYMBOLS`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Symbol(pub(super) usize);

impl Symbol {
    pub(crate) const MALLOC: Self = Self(0);
    pub(crate) const FREE: Self = Self(1);
    pub(crate) const CALLOC: Self = Self(2);
    pub(crate) const REALLOC: Self = Self(3);
    pub(crate) const POSIX_MEMALIGN: Self = Self(4);
    pub(crate) const ALIGNED_ALLOC: Self = Self(5);
    pub(crate) const MEMALIGN: Self = Self(6);
    pub(crate) const VALLOC: Self = Self(7);
    pub(crate) const PVALLOC: Self = Self(8);
    pub(crate) const USABLE_SIZE: Self = Self(9);
    pub(crate) const REALLOCARRAY: Self = Self(10);
    pub(crate) const FREE_SIZED: Self = Self(11);
    pub(crate) const FREE_ALIGNED_SIZED: Self = Self(12);

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (0..SYMBOLS.len()).map(Self)
    }

    /// What glibc's manual asks of a replacement. A program that calls one which is missing gets a
    /// block of glibc's, and then frees it with the library.
    pub(crate) fn expected() -> impl Iterator<Item = Self> {
        (0..=Self::USABLE_SIZE.0).map(Self)
    }

    pub(crate) fn operator_new(array: bool, aligned: bool, nothrow: bool) -> Self {
        Self(FIRST_NEW + usize::from(array) + 2 * usize::from(aligned) + 4 * usize::from(nothrow))
    }

    pub(crate) fn operator_delete(array: bool, aligned: bool, sized: bool) -> Self {
        Self(FIRST_DELETE + usize::from(array) + 2 * usize::from(aligned) + 4 * usize::from(sized))
    }

    pub(crate) fn name(self) -> &'static str {
        SYMBOLS[self.0]
    }

    /// The symbol's name in a library that puts `prefix` before those of C's functions. Such a library's
    /// operators have none, and may lead to another allocator, so they are left out.
    pub(crate) fn prefixed(self, prefix: &str) -> Option<String> {
        (prefix.is_empty() || self.0 <= Self::FREE_ALIGNED_SIZED.0).then(|| format!("{prefix}{}", self.name()))
    }
}

/// The functions that one library defines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Defined(u32);

impl Defined {
    pub(crate) fn has(self, symbol: Symbol) -> bool {
        self.0 >> symbol.0 & 1 == 1
    }

    pub(crate) fn aligns(self) -> bool {
        [Symbol::POSIX_MEMALIGN, Symbol::ALIGNED_ALLOC, Symbol::MEMALIGN].into_iter().any(|symbol| self.has(symbol))
    }
}

impl FromIterator<Symbol> for Defined {
    fn from_iter<I: IntoIterator<Item = Symbol>>(symbols: I) -> Self {
        Self(symbols.into_iter().fold(0, |bits, symbol| bits | 1 << symbol.0))
    }
}

//! The functions that an allocator may have. A new one is a row of [`TABLE`].

use self::Family::{AlignedAlloc, AlignedNew, AlignedNewArray, Malloc, New, NewArray, Other};
use self::Form::{Aligned, Bare, Paged, Plain, Product};
use self::Parameter::{Alignment, Block, Count, Heap, Nothrow, Out, Size};
use self::Property::{MayThrow, NeedsWholeMultiple, RoundsToPages, Zeroes};
use self::Role::{Allocate, Free, Measure, Realloc, Resize};

/// What a function does to a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Allocate,
    /// Changes the size as C's `realloc` does, so a size of 0 may free the block.
    Realloc,
    /// Changes the size and the alignment, as Rust's `grow` and `shrink` do. It never frees.
    Resize,
    Free,
    /// Tells how many bytes of the block can be used.
    Measure,
}

/// The numbers that a call carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    Bare,
    /// A size.
    Plain,
    /// A size and an alignment.
    Aligned,
    /// A size. The alignment is that of a page.
    Paged,
    /// A count, and the size of each element.
    Product,
}

/// A part of a function's contract that its role does not imply.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Property {
    /// The new bytes are zero.
    Zeroes,
    /// A failure throws an exception, which ends the process.
    MayThrow,
    /// The size is rounded up to whole pages.
    RoundsToPages,
    /// The size should be a multiple of the alignment.
    NeedsWholeMultiple,
}

/// A parameter of a C function. Each is one machine word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Parameter {
    /// The heap to work in. A function without this parameter works in the process's default heap.
    Heap,
    Block,
    Count,
    Size,
    Alignment,
    /// Where the new block is stored. The function then returns an error code.
    Out,
    /// A reference to C++'s `std::nothrow`.
    Nothrow,
}

/// A block must be freed by a function of the family that allocated it, if the library has one, and else by `free`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    Malloc,
    AlignedAlloc,
    New,
    NewArray,
    AlignedNew,
    AlignedNewArray,
    Other,
}

impl Family {
    pub(crate) const ALL: [Self; 7] = [Malloc, AlignedAlloc, New, NewArray, AlignedNew, AlignedNewArray, Other];

    /// Whether the family is one of C++'s operators, whose blocks cannot be resized or passed to `free`.
    pub(crate) fn is_operator(self) -> bool {
        matches!(self, New | NewArray | AlignedNew | AlignedNewArray)
    }
}

pub(super) struct Row {
    /// The function's name in a script.
    pub(super) word: &'static str,
    pub(super) role: Role,
    pub(super) forms: &'static [Form],
    pub(super) properties: &'static [Property],
    /// The symbols that a library may define for it. An allocator that has none of them, as any Rust allocator,
    /// gets its own basic call for the role.
    pub(super) symbols: &'static [Signature],
}

/// A symbol's name, its parameters in order, and the family of the blocks that it returns or frees.
pub(super) type Signature = (&'static str, &'static [Parameter], Family);

const fn row(
    word: &'static str,
    role: Role,
    forms: &'static [Form],
    properties: &'static [Property],
    symbols: &'static [Signature],
) -> Row {
    Row { word, role, forms, properties, symbols }
}

/// Scenarios draw from the rows in this order, so a new row goes at the end.
#[rustfmt::skip]
pub(super) const TABLE: &[Row] = &[
    row("malloc", Allocate, &[Plain, Aligned], &[], &[
        ("malloc", &[Size], Malloc),
        ("posix_memalign", &[Out, Alignment, Size], Other),
        ("heapquake_pool_malloc", &[Heap, Size], Other),
        ("heapquake_pool_memalign", &[Heap, Alignment, Size], Other),
    ]),
    row("calloc", Allocate, &[Plain, Aligned, Product], &[Zeroes], &[("calloc", &[Count, Size], Malloc)]),
    row("aligned_alloc", Allocate, &[Aligned], &[NeedsWholeMultiple], &[("aligned_alloc", &[Alignment, Size], AlignedAlloc)]),
    row("memalign", Allocate, &[Aligned], &[], &[("memalign", &[Alignment, Size], Other)]),
    row("valloc", Allocate, &[Paged], &[], &[("valloc", &[Size], Other)]),
    row("pvalloc", Allocate, &[Paged], &[RoundsToPages], &[("pvalloc", &[Size], Other)]),
    row("new", Allocate, &[Plain, Aligned], &[MayThrow], &[
        ("_Znwm", &[Size], New),
        ("_ZnwmSt11align_val_t", &[Size, Alignment], AlignedNew),
    ]),
    row("new[]", Allocate, &[Plain, Aligned], &[MayThrow], &[
        ("_Znam", &[Size], NewArray),
        ("_ZnamSt11align_val_t", &[Size, Alignment], AlignedNewArray),
    ]),
    row("new_nothrow", Allocate, &[Plain, Aligned], &[], &[
        ("_ZnwmRKSt9nothrow_t", &[Size, Nothrow], New),
        ("_ZnwmSt11align_val_tRKSt9nothrow_t", &[Size, Alignment, Nothrow], AlignedNew),
    ]),
    row("new[]_nothrow", Allocate, &[Plain, Aligned], &[], &[
        ("_ZnamRKSt9nothrow_t", &[Size, Nothrow], NewArray),
        ("_ZnamSt11align_val_tRKSt9nothrow_t", &[Size, Alignment, Nothrow], AlignedNewArray),
    ]),
    row("realloc", Realloc, &[Plain], &[], &[
        ("realloc", &[Block, Size], Malloc),
        ("heapquake_pool_realloc", &[Heap, Block, Size], Other),
    ]),
    row("reallocarray", Realloc, &[Product], &[], &[("reallocarray", &[Block, Count, Size], Malloc)]),
    row("resize", Resize, &[Plain, Aligned], &[], &[]),
    row("resize_zeroed", Resize, &[Plain, Aligned], &[Zeroes], &[]),
    row("free", Free, &[Bare], &[], &[
        ("free", &[Block], Other),
        ("_ZdlPv", &[Block], New),
        ("_ZdaPv", &[Block], NewArray),
        ("_ZdlPvSt11align_val_t", &[Block, Alignment], AlignedNew),
        ("_ZdaPvSt11align_val_t", &[Block, Alignment], AlignedNewArray),
        ("heapquake_pool_free", &[Heap, Block], Other),
    ]),
    row("free_sized", Free, &[Bare], &[], &[
        ("free_sized", &[Block, Size], Malloc),
        ("free_aligned_sized", &[Block, Alignment, Size], AlignedAlloc),
        ("_ZdlPvm", &[Block, Size], New),
        ("_ZdaPvm", &[Block, Size], NewArray),
        ("_ZdlPvmSt11align_val_t", &[Block, Size, Alignment], AlignedNew),
        ("_ZdaPvmSt11align_val_t", &[Block, Size, Alignment], AlignedNewArray),
    ]),
    row("usable", Measure, &[Bare], &[], &[("malloc_usable_size", &[Block], Other)]),
];

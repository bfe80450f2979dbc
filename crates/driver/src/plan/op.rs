//! One step of one thread.

use std::hash::{Hash, Hasher};

use serde::{Deserialize, Serialize};

use crate::call::{Align, Call, Function, Role};

/// How the worker loop runs an op.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Kind {
    /// A call of `malloc`, which the loop makes inline.
    Malloc,
    /// A call of `free` on a block that is not from an operator, which the loop makes inline.
    Free,
    /// A call of the op's `function`.
    Call,
    /// The same, with two factors for a size. The op's `size` indexes the plan's `products`.
    Product,
    /// Moves the block into the outgoing channel that `size` indexes.
    Give,
    /// Waits for a block from the incoming channel that `size` indexes.
    Take,
    /// The thread exits, and a new one takes over its blocks and its program.
    Respawn,
    /// A call that was taken out of the plan.
    Nothing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Op {
    pub(crate) size: u64,
    /// The place in the thread's own table of blocks.
    pub(crate) slot: u32,
    pub(crate) kind: Kind,
    pub(crate) align: Align,
    /// It has no meaning in an op that makes no call.
    pub(crate) function: Function,
}

impl Op {
    /// An op of a kind that needs no function named.
    pub(crate) fn new(kind: Kind, slot: u32, size: u64) -> Self {
        let function = if kind == Kind::Free { Function::FREE } else { Function::MALLOC };
        Self { size, slot, kind, align: Align::NATURAL, function }
    }

    /// The op that calls `function` for one size.
    #[inline]
    pub(crate) fn request(function: Function, slot: u32, size: u64, align: Align) -> Self {
        let kind = if function == Function::MALLOC { Kind::Malloc } else { Kind::Call };
        Self { size, slot, kind, align, function }
    }

    /// The op that makes `call` on `slot`. If the call has factors, they are added to `products`.
    #[inline]
    pub(crate) fn of(call: Call, slot: u32, products: &mut Vec<(u64, u64)>) -> Self {
        let op = Self::request(call.function, slot, call.each, call.align);
        if !call.is_product {
            return op;
        }
        products.push((call.count, call.each));
        Self { kind: Kind::Product, size: products.len() as u64 - 1, ..op }
    }

    #[inline]
    pub(crate) fn call(self, products: &[(u64, u64)]) -> Option<Call> {
        match self.kind {
            Kind::Malloc | Kind::Free | Kind::Call => Some(Call::new(self.function, self.size, self.align)),
            Kind::Product => {
                products.get(self.size as usize).map(|&(count, each)| Call::product(self.function, count, each))
            }
            Kind::Give | Kind::Take | Kind::Respawn | Kind::Nothing => None,
        }
    }

    /// Whether it counts as an op in the results: a call that allocates, resizes or frees.
    #[inline]
    pub(crate) fn is_call(self) -> bool {
        matches!(self.kind, Kind::Malloc | Kind::Free | Kind::Call | Kind::Product)
            && self.function.role() != Role::Measure
    }

    /// The op as a message names it.
    pub(crate) fn describe(self, products: &[(u64, u64)]) -> String {
        match (self.call(products), self.kind) {
            (Some(call), _) => call.to_string(),
            (None, Kind::Give | Kind::Take) => "hand-over".to_owned(),
            (None, Kind::Respawn) => "thread exit".to_owned(),
            (None, _) => "nothing".to_owned(),
        }
    }
}

/// Stored results hold a hash of a workload's ops, so these codes are a file format. A function that is not listed
/// is hashed by its word, and needs no code.
impl Hash for Op {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let codes: &[isize] = match (self.kind, self.function.word()) {
            (Kind::Malloc, _) => &[0],
            (Kind::Free, _) => &[1],
            (Kind::Give, _) => &[7],
            (Kind::Take, _) => &[8],
            (Kind::Respawn, _) => &[9],
            (Kind::Nothing, _) => &[14],
            (Kind::Product, "calloc") => &[5],
            (_, "calloc") => &[2],
            (_, "realloc") => &[3],
            (_, "aligned_alloc") => &[4],
            (_, "usable") => &[6],
            (_, "memalign") => &[10, 0],
            (_, "valloc") => &[10, 1],
            (_, "pvalloc") => &[10, 2],
            (_, "new") => &[10, 3],
            (_, "new[]") => &[10, 4],
            (_, "new_nothrow") => &[10, 5],
            (_, "new[]_nothrow") => &[10, 6],
            (_, "reallocarray") => &[11],
            (_, "free") => &[12],
            (_, "free_sized") => &[13],
            (_, "resize") => &[15],
            (_, "resize_zeroed") => &[16],
            (kind, word) => return (self.size, self.slot, kind == Kind::Product, self.align, word).hash(hasher),
        };
        (self.size, self.slot, codes[0], self.align).hash(hasher);
        codes[1..].iter().for_each(|code| code.hash(hasher));
    }
}

//! Handles for the rows of the table, and for the symbols in them.

use serde::{Deserialize, Serialize};

use super::table::{Family, Form, Parameter, Property, Role, TABLE};

/// A row of the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Function(u8);

impl Function {
    pub(crate) const MALLOC: Self = Self::named("malloc");
    pub(crate) const CALLOC: Self = Self::named("calloc");
    pub(crate) const REALLOC: Self = Self::named("realloc");
    pub(crate) const FREE: Self = Self::named("free");

    /// For constants, where a word that is not in the table fails the build.
    pub(crate) const fn named(word: &str) -> Self {
        let mut index = 0;
        while !TABLE[index].word.eq_ignore_ascii_case(word) {
            index += 1;
        }
        Self(index as u8)
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> + Clone {
        (0..TABLE.len() as u8).map(Self)
    }

    pub(crate) fn word(self) -> &'static str {
        TABLE[self.0 as usize].word
    }

    #[inline]
    pub(crate) fn role(self) -> Role {
        TABLE[self.0 as usize].role
    }

    pub(crate) fn takes(self, form: Form) -> bool {
        TABLE[self.0 as usize].forms.contains(&form)
    }

    pub(crate) fn has(self, property: Property) -> bool {
        TABLE[self.0 as usize].properties.contains(&property)
    }

    pub(crate) fn symbols(self) -> impl Iterator<Item = Symbol> {
        (0..TABLE[self.0 as usize].symbols.len() as u8).map(move |index| Symbol { function: self, index })
    }

    /// The symbol that allocates or resizes in the default heap, for a call of this form.
    pub(crate) fn symbol(self, form: Form) -> Option<Symbol> {
        let is_aligned = form == Form::Aligned;
        self.symbols().find(|symbol| symbol.takes(Parameter::Alignment) == is_aligned && !symbol.takes(Parameter::Heap))
    }

    /// The symbol that frees a block of this family in the default heap.
    pub(crate) fn symbol_for(self, family: Family) -> Option<Symbol> {
        self.symbols().find(|symbol| symbol.family() == family && !symbol.takes(Parameter::Heap))
    }
}

/// A C function or a C++ operator that a library may define.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Symbol {
    pub(crate) function: Function,
    index: u8,
}

impl Symbol {
    pub(crate) const MALLOC: Self = Self::named("malloc");
    pub(crate) const CALLOC: Self = Self::named("calloc");
    pub(crate) const REALLOC: Self = Self::named("realloc");
    pub(crate) const FREE: Self = Self::named("free");
    pub(crate) const POSIX_MEMALIGN: Self = Self::named("posix_memalign");
    pub(crate) const ALIGNED_ALLOC: Self = Self::named("aligned_alloc");
    pub(crate) const MEMALIGN: Self = Self::named("memalign");
    pub(crate) const USABLE_SIZE: Self = Self::named("malloc_usable_size");

    /// For constants, where a name that is not in the table fails the build.
    pub(crate) const fn named(name: &str) -> Self {
        let (mut row, mut index) = (0, 0);
        loop {
            if index == TABLE[row].symbols.len() {
                (row, index) = (row + 1, 0);
            } else if TABLE[row].symbols[index].0.eq_ignore_ascii_case(name) {
                return Self { function: Function(row as u8), index: index as u8 };
            } else {
                index += 1;
            }
        }
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        Function::all().flat_map(Function::symbols)
    }

    pub(crate) fn name(self) -> &'static str {
        TABLE[self.function.0 as usize].symbols[self.index as usize].0
    }

    #[inline(always)]
    pub(crate) fn parameters(self) -> &'static [Parameter] {
        TABLE[self.function.0 as usize].symbols[self.index as usize].1
    }

    pub(crate) fn family(self) -> Family {
        TABLE[self.function.0 as usize].symbols[self.index as usize].2
    }

    #[inline(always)]
    pub(crate) fn takes(self, parameter: Parameter) -> bool {
        self.parameters().contains(&parameter)
    }

    /// The symbol's name in a malloc library that puts `prefix` before the names of C's functions. Operators cannot
    /// have a prefix, and may lead to another allocator in such a library, so they have no name there.
    pub(crate) fn prefixed(self, prefix: &str) -> Option<String> {
        let is_left_out = self.takes(Parameter::Heap) || (self.family().is_operator() && !prefix.is_empty());
        (!is_left_out).then(|| format!("{prefix}{}", self.name()))
    }
}

const MOST_SYMBOLS_IN_A_ROW: usize = 6;

/// A value for each symbol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PerSymbol<T>([[T; MOST_SYMBOLS_IN_A_ROW]; TABLE.len()]);

impl<T: Copy + Default> PerSymbol<T> {
    pub(crate) fn from_fn(value: impl Fn(Symbol) -> T) -> Self {
        let mut values = [[T::default(); MOST_SYMBOLS_IN_A_ROW]; TABLE.len()];
        for symbol in Symbol::all() {
            values[symbol.function.0 as usize][symbol.index as usize] = value(symbol);
        }
        Self(values)
    }

    #[inline(always)]
    pub(crate) fn get(&self, symbol: Symbol) -> T {
        self.0[symbol.function.0 as usize][symbol.index as usize]
    }
}

/// The symbols that one library defines.
pub(crate) type Defined = PerSymbol<bool>;

impl Defined {
    /// Whether the library can align a block to more than `malloc` does.
    pub(crate) fn aligns(&self) -> bool {
        [Symbol::POSIX_MEMALIGN, Symbol::ALIGNED_ALLOC, Symbol::MEMALIGN].into_iter().any(|symbol| self.get(symbol))
    }
}

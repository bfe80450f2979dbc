//! What is read from a library's or a program's file.

use std::collections::HashMap;
use std::ops::Range;

use gimli::{BaseAddresses, CieOrFde, EhFrame, NativeEndian, UnwindSection};
use memmap2::Mmap;
use object::read::elf::NativeElfFile;
use object::{Object, ObjectSection, ObjectSegment, ObjectSymbol, ObjectSymbolTable, RelocationTarget, SymbolKind};

pub(crate) fn map_file(path: &str) -> std::io::Result<Mmap> {
    // SAFETY: a linker replaces a file, and does not change it in place.
    unsafe { Mmap::map(&std::fs::File::open(path)?) }
}

pub(crate) struct Elf<'f>(NativeElfFile<'f>);

impl<'f> Elf<'f> {
    pub(crate) fn parse(bytes: &'f [u8]) -> Result<Self, String> {
        NativeElfFile::parse(bytes).map(Self).map_err(|_| "it is not a shared library for this machine".to_owned())
    }

    /// The name and the address of each function that other files can call.
    pub(crate) fn exports(&self) -> impl Iterator<Item = (&'f str, u64)> {
        let defined =
            self.0.dynamic_symbols().filter(|symbol| !symbol.is_undefined() && symbol.kind() != SymbolKind::Data);
        defined.filter_map(|symbol| Some((symbol.name().ok()?, symbol.address())))
    }

    pub(super) fn function_named(&self, name: &str) -> Option<u64> {
        self.0.symbols().find(|symbol| symbol.name_bytes() == Ok(name.as_bytes())).map(|symbol| symbol.address())
    }

    pub(crate) fn imports(&self, name: &str) -> bool {
        self.0.dynamic_symbols().any(|symbol| symbol.is_undefined() && symbol.name() == Ok(name))
    }

    /// Whether it was linked with `-z nodlopen`.
    pub(crate) fn forbids_dlopen(&self) -> bool {
        const DF_1_NOOPEN: u64 = 0x40;
        self.has_flag(DF_1_NOOPEN)
    }

    /// Whether it was linked with `-z now`, so that it cannot start with a function missing.
    pub(crate) fn binds_at_once(&self) -> bool {
        const DF_1_NOW: u64 = 1;
        self.has_flag(DF_1_NOW)
    }

    fn has_flag(&self, flag: u64) -> bool {
        const DT_FLAGS_1: u64 = 0x6fff_fffb;
        let entries = self.0.section_by_name(".dynamic").and_then(|section| section.data().ok()).unwrap_or_default();
        let words: Vec<u64> = entries.as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word)).collect();
        words.as_chunks().0.iter().any(|&[tag, value]| tag == DT_FLAGS_1 && value & flag != 0)
    }

    pub(super) fn build_id(&self) -> Option<&'f [u8]> {
        self.0.build_id().ok()?
    }

    /// Each function that has a name, sorted by address. A stripped file names only its exports.
    pub(super) fn named_functions(&self) -> Vec<(Range<u64>, &'f str)> {
        let functions =
            self.0.symbols().chain(self.0.dynamic_symbols()).filter(|symbol| symbol.kind() == SymbolKind::Text);
        let mut named: Vec<_> = functions
            .filter_map(|symbol| Some((symbol.address()..symbol.address() + symbol.size(), symbol.name().ok()?)))
            .filter(|(addresses, _)| !addresses.is_empty())
            .collect();
        // Of several names for one function, the shortest is the one that people know.
        named.sort_by_key(|(addresses, name)| (addresses.start, name.len()));
        named.dedup_by_key(|(addresses, _)| addresses.start);
        named
    }

    /// Where each function lies, sorted. The unwinding tables know that even in a stripped file.
    pub(super) fn functions(&self) -> Vec<Range<u64>> {
        let Some(section) = self.0.section_by_name(".eh_frame") else { return Vec::new() };
        let table = EhFrame::new(section.data().unwrap_or_default(), NativeEndian);
        let bases = BaseAddresses::default().set_eh_frame(section.address());
        let mut entries = table.entries(&bases);
        let mut functions = Vec::new();
        while let Ok(Some(entry)) = entries.next() {
            if let CieOrFde::Fde(partial) = entry
                && let Ok(function) = partial.parse(EhFrame::cie_from_offset)
            {
                functions.push(function.initial_address()..function.end_address());
            }
        }
        functions.sort_by_key(|function| function.start);
        functions
    }

    /// Where the stubs lie through which it calls exported functions.
    pub(super) fn stubs(&self) -> Vec<Range<u64>> {
        let sections = self.0.sections().filter(|section| section.name().is_ok_and(|name| name.starts_with(".plt")));
        sections.map(|section| section.address()..section.address() + section.size()).collect()
    }

    /// Where the addresses of its constructors are stored.
    pub(super) fn constructor_slots(&self) -> impl Iterator<Item = u64> {
        let section = self.0.section_by_name(".init_array");
        section.map_or(0..0, |section| section.address()..section.address() + section.size()).step_by(8)
    }

    /// The addresses that the loader stores, by where it stores them, as far as they lie in this file.
    pub(super) fn relocated(&self) -> HashMap<u64, u64> {
        let symbols = self.0.dynamic_symbol_table();
        let resolve = |(slot, relocation): (u64, object::Relocation)| {
            let base = match relocation.target() {
                RelocationTarget::Symbol(index) => symbols.as_ref()?.symbol_by_index(index).ok()?.address(),
                _ => 0,
            };
            Some((slot, base.wrapping_add_signed(relocation.addend())))
        };
        self.0.dynamic_relocations().into_iter().flatten().filter_map(resolve).collect()
    }

    pub(super) fn bytes_at(&self, addresses: Range<u64>) -> Option<&'f [u8]> {
        self.0
            .segments()
            .find_map(|segment| segment.data_range(addresses.start, addresses.end - addresses.start).ok()?)
    }
}

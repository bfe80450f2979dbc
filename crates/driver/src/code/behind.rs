//! Finding the library that does the work, where `malloc` only passes its calls on, as oneTBB's proxy does.

use super::elf::{Elf, map_file};
use super::map::CodeMap;
use super::names::file_name;
use crate::system::module::{Module, PROGRAM};

/// The files that every library calls, and that are no part of its allocator.
const RUNTIMES: [&str; 5] = ["libc.so", "ld-", "libstdc++", "libc++", "libgcc_s"];

/// Whether the function at `offset` touches no shared memory, and calls only other libraries.
fn only_forwards(code: &CodeMap, offset: u32) -> bool {
    let function = code.function_of(offset);
    let mut sites = code.sites.iter().filter(|&&site| code.function_of(site) == function);
    sites.all(|site| code.synchronising.contains(site) && !code.writes.contains(site))
}

/// The code that `front` calls in another allocator's library, if its function at `malloc` does nothing else.
pub(crate) fn code_behind(front: &CodeMap, malloc: u32) -> Option<CodeMap> {
    if front.path == PROGRAM || !only_forwards(front, malloc) {
        return None;
    }
    let bytes = map_file(&front.path).ok()?;
    let caller = Elf::parse(&bytes).ok()?;
    let mut paths = Vec::new();
    Module::find(|module| {
        paths.push(module.path);
        false
    });
    let is_a_runtime = |path: &str| RUNTIMES.iter().any(|start| file_name(path).starts_with(start));
    let others = paths.into_iter().filter(|&path| path != PROGRAM && path != front.path && !is_a_runtime(path));
    let largest = others.filter_map(|path| called_code(&caller, path)).max_by_key(|code| code.blocks.len())?;
    (largest.blocks.len() > front.blocks.len()).then_some(largest)
}

/// `None` unless `caller` takes memory from the file at `path`, as far as names can tell.
fn called_code(caller: &Elf, path: &str) -> Option<CodeMap> {
    let bytes = map_file(path).ok()?;
    let library = Elf::parse(&bytes).ok()?;
    let called: Vec<(&str, u64)> = library.exports().filter(|(name, _)| caller.imports(name)).collect();
    if !called.iter().any(|(name, _)| name.to_ascii_lowercase().contains("alloc")) {
        return None;
    }
    let entry_points: Vec<u64> = called.iter().map(|&(_, address)| address).collect();
    CodeMap::read(path, &entry_points).ok()
}

//! Function names and source lines for addresses, where a file has them.

use std::collections::HashMap;
use std::ops::Range;

use super::elf::{Elf, map_file};
use super::lines::{Lines, demangled};
use crate::fault::Stack;

/// The driver's own frames begin where a function has this in its name.
const DRIVER: [&str; 3] = ["heapquake_driver::", "heapquake::", "start_thread"];

pub(crate) fn is_the_drivers(function: &str) -> bool {
    DRIVER.iter().any(|name| function.contains(name))
}

pub(crate) fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// The functions in a file's symbol table.
pub(crate) struct Functions {
    /// The file that has the fullest names.
    source: String,
    functions: Vec<(Range<u64>, String)>,
}

impl Functions {
    /// A file that cannot be read has none.
    pub(crate) fn of(path: &str) -> Self {
        let functions_in = |path: &str| {
            let bytes = map_file(path).ok()?;
            let elf = Elf::parse(&bytes).ok()?;
            let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
            let split_id = elf.build_id().and_then(|id| id.split_at_checked(1));
            let apart =
                split_id.map(|(first, rest)| format!("/usr/lib/debug/.build-id/{}/{}.debug", hex(first), hex(rest)));
            Some((
                elf.named_functions().into_iter().map(|(addresses, name)| (addresses, name.to_owned())).collect(),
                apart,
            ))
        };
        let (functions, apart) = functions_in(path).unwrap_or_default();
        // Distributions strip a library, and put its names in a file of their own.
        let (functions, source) = match apart.and_then(|apart| Some((functions_in(&apart)?.0, apart))) {
            Some(fuller) => fuller,
            None => (functions, path.to_owned()),
        };
        Self { source, functions }
    }

    /// The function that `address` lies in, and the offset in it.
    pub(crate) fn holding(&self, address: u64) -> Option<(String, u64)> {
        let (addresses, name) = self.functions.iter().find(|(addresses, _)| addresses.contains(&address))?;
        Some((demangled(name), address - addresses.start))
    }
}

pub(crate) struct Names {
    file: String,
    functions: Functions,
    lines: Lines,
}

impl Names {
    /// A file that cannot be read has no names.
    pub(crate) fn of(path: &str) -> Self {
        let functions = Functions::of(path);
        Self { file: file_name(path).to_owned(), lines: Lines::of(&functions.source), functions }
    }

    /// The functions that `address` lies in, the innermost first, each with its line if that is known.
    /// All but the last were inlined.
    pub(crate) fn frames(&self, address: u64) -> Vec<String> {
        let outermost = match self.functions.holding(address) {
            Some((name, offset)) => format!("{name}+{offset:#x}"),
            None => format!("{}+{address:#x}", self.file),
        };
        let in_words = |place: Option<(String, u32)>| {
            place.map_or(String::new(), |(path, line)| format!(" ({}:{line})", file_name(&path)))
        };
        let mut frames: Vec<(String, String)> =
            self.lines.at(address).into_iter().map(|(name, place)| (name, in_words(place))).collect();
        let (_, line) = frames.pop().unwrap_or_default();
        frames.push((outermost, line));
        frames.into_iter().map(|(name, line)| name + &line).collect()
    }
}

/// The frames that the driver called, without those that raise a panic and report it.
fn allocators_part(mut frames: Vec<String>) -> Vec<String> {
    // The hook that ends the process is the driver's too, and the allocator's frames lie beyond it.
    let hook = frames.iter().position(|frame| frame.contains("panic_with_hook"));
    let called = frames.drain(hook.unwrap_or(0)..).take_while(|frame| !is_the_drivers(frame));
    let mut called: Vec<String> = called.collect();
    let raising = hook.and_then(|_| called.iter().rposition(|frame| frame.contains("panicking::")));
    called.split_off(raising.map_or(0, |last| last + 1))
}

/// The lines that show the allocator's part of `stacks`. `library` is its file, if it has one to itself.
pub(crate) fn describe_stacks(stacks: &[Stack], library: Option<&str>) -> Vec<String> {
    const MOST_THREADS: usize = 3;
    const MOST_LINES: usize = 24;
    let mut files: HashMap<&str, Names> = HashMap::new();
    let mut shown: Vec<Vec<String>> = Vec::new();
    for stack in stacks {
        let is_in_library =
            |(path, _): &(String, u64)| library.is_some_and(|library| file_name(library) == file_name(path));
        // A stripped program has no names to tell the driver's frames by.
        let own =
            stack.frames.iter().take_while(|(path, _)| library.is_none() || path != crate::system::module::PROGRAM);
        let own: Vec<_> = own.collect();
        if !stack.in_call && !own.iter().copied().any(is_in_library) {
            continue;
        }
        let frames = own
            .into_iter()
            .flat_map(|(path, address)| files.entry(path).or_insert_with(|| Names::of(path)).frames(*address));
        let mut lines = allocators_part(frames.collect());
        lines.truncate(MOST_LINES);
        if !lines.is_empty() && !shown.contains(&lines) && shown.len() < MOST_THREADS {
            shown.push(lines);
        }
    }
    let indented =
        shown.into_iter().map(|lines| lines.into_iter().map(|line| format!("in {line}")).collect::<Vec<_>>());
    indented.collect::<Vec<_>>().join(&"and on another thread:".to_owned())
}

//! The code that an allocator's entry points can lead to.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::hash::Hasher;
use std::ops::Range;
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::elf::{Elf, map_file};
use super::exchange::Exchange;
use super::lines::demangled;
use super::names::file_name;
use super::{Access, Flow, Instruction, machine};
use crate::event::{Action, Event};
use crate::system::module::PROGRAM;

/// The parts of a Rust program that a failing allocator calls, and that are none of its own.
const REPORTING: [&str; 7] =
    ["panic", "fmt::", "backtrace", "_fail", "handle_alloc_error", "handle_error", "precondition_check"];

/// Offsets are addresses as the file counts them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct CodeMap {
    pub(crate) path: String,
    /// Changes whenever the file does.
    pub(crate) file_stamp: u64,
    /// A hash of the code that was followed.
    pub(crate) build: u32,
    pub(crate) span: Range<u32>,
    /// The name and the start of each function, sorted by start.
    pub(crate) functions: Vec<(String, u32)>,
    /// Where each basic block starts, sorted.
    pub(crate) blocks: Vec<u32>,
    /// The instructions before which a thread can be preempted, sorted: those that call, or that touch
    /// memory which other threads can see.
    pub(crate) sites: Vec<u32>,
    /// The sites that write.
    pub(crate) writes: Vec<u32>,
    /// The sites at which threads synchronise: atomic instructions, and calls of another library, as
    /// for a lock or a system call.
    pub(crate) synchronising: Vec<u32>,
    /// The compare-and-swaps among the sites, sorted.
    pub(crate) exchanges: Vec<Exchange>,
}

/// Whose code the file holds besides the allocator's.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Neighbours {
    None,
    CLibrary,
    Program,
}

struct Walk<'w> {
    elf: &'w Elf<'w>,
    neighbours: Neighbours,
    functions: Vec<Range<u64>>,
    names: HashMap<u64, &'w str>,
    /// The C library's other exports, at which the allocator ends.
    foreign: HashSet<u64>,
    stubs: Vec<Range<u64>>,
    relocated: HashMap<u64, u64>,
    decoded: HashMap<usize, Rc<[Instruction]>>,
    pending: Vec<u64>,
    blocks: BTreeSet<u64>,
    visited: HashSet<u64>,
}

pub(crate) fn file_stamp(path: &str) -> Option<u64> {
    let file = rustix::fs::stat(path).ok()?;
    Some(
        file.st_ino
            ^ (file.st_size as u64).rotate_left(20)
            ^ (file.st_mtime as u64).rotate_left(40)
            ^ file.st_mtime_nsec,
    )
}

impl CodeMap {
    /// Follows the code in the file at `path` from `entry_points`. The error says why it cannot be.
    pub(crate) fn read(path: &str, entry_points: &[u64]) -> Result<Self, String> {
        if !machine::IS_SUPPORTED {
            return Err("breakpoints are set only on x86-64".to_owned());
        }
        let unreadable = |cause: String| format!("the code in {} cannot be read: {cause}", file_name(path));
        let bytes = map_file(path).map_err(|error| unreadable(error.to_string()))?;
        let elf = Elf::parse(&bytes).map_err(unreadable)?;
        let mut walk = Walk::new(&elf, path, entry_points);
        while let Some(address) = walk.pending.pop() {
            walk.follow(address);
        }
        walk.finish(path)
            .ok_or_else(|| unreadable("it has no unwinding tables, which say where functions start".to_owned()))
    }

    /// Whether every preemption in `events` was written for this build. Elsewhere, a breakpoint could fall inside an
    /// instruction.
    pub(crate) fn has_sites_of(&self, events: &[Event]) -> bool {
        events.iter().all(|event| match event.action {
            Action::Hold(site) => site.build == self.build && self.sites.binary_search(&site.offset).is_ok(),
            _ => true,
        })
    }

    /// The function that holds `offset`, as an index.
    pub(crate) fn function_of(&self, offset: u32) -> usize {
        self.functions.partition_point(|&(_, start)| start <= offset).saturating_sub(1)
    }

    /// `site`, and up to `count` of the sites that follow it.
    pub(crate) fn sites_from(&self, site: u32, count: usize) -> impl Iterator<Item = u32> {
        self.sites[self.sites.partition_point(|&other| other < site)..].iter().copied().take(count + 1)
    }

    /// The sites from the start of a block to the start of the next.
    pub(crate) fn sites_in_block(&self, block: u32) -> &[u32] {
        let next = self.blocks.get(self.blocks.partition_point(|&start| start <= block)).map_or(u32::MAX, |&next| next);
        &self.sites[self.sites.partition_point(|&site| site < block)..self.sites.partition_point(|&site| site < next)]
    }
}

impl<'w> Walk<'w> {
    fn new(elf: &'w Elf<'w>, path: &str, entry_points: &[u64]) -> Self {
        let export = |wanted: &str| elf.exports().find(|&(name, _)| name == wanted).map(|(_, address)| address);
        let neighbours = match export("__libc_start_main") {
            _ if path == PROGRAM => Neighbours::Program,
            Some(_) => Neighbours::CLibrary,
            None => Neighbours::None,
        };
        let others = elf.exports().map(|(_, address)| address).filter(|address| !entry_points.contains(address));
        let mut walk = Self {
            elf,
            neighbours,
            functions: elf.functions(),
            names: elf.named_functions().into_iter().map(|(addresses, name)| (addresses.start, name)).collect(),
            foreign: others.filter(|_| neighbours == Neighbours::CLibrary).collect(),
            stubs: elf.stubs(),
            relocated: elf.relocated(),
            decoded: HashMap::new(),
            pending: entry_points.to_vec(),
            blocks: BTreeSet::new(),
            visited: HashSet::new(),
        };
        // A library's work at a thread's start and exit is set up in these.
        if neighbours == Neighbours::None {
            let constructors: Vec<u64> =
                elf.constructor_slots().filter_map(|slot| walk.function_stored_at(slot)).collect();
            walk.pending.extend(constructors.into_iter().chain(export("pthread_create")));
        }
        walk
    }

    fn function_of(&self, address: u64) -> Option<usize> {
        let index = self.functions.partition_point(|function| function.start <= address).checked_sub(1)?;
        self.functions[index].contains(&address).then_some(index)
    }

    fn starts_a_function(&self, address: u64) -> bool {
        self.function_of(address).is_some_and(|index| self.functions[index].start == address)
    }

    fn function_stored_at(&self, slot: u64) -> Option<u64> {
        let in_the_file = || Some(u64::from_ne_bytes(self.elf.bytes_at(slot..slot.checked_add(8)?)?.try_into().ok()?));
        self.relocated.get(&slot).copied().or_else(in_the_file).filter(|&address| self.starts_a_function(address))
    }

    fn name(&self, function: usize) -> Option<String> {
        self.names.get(&self.functions[function].start).map(|name| demangled(name))
    }

    /// The instructions of a function, or none if it is not the allocator's.
    fn instructions(&mut self, function: usize) -> Rc<[Instruction]> {
        if let Some(known) = self.decoded.get(&function) {
            return known.clone();
        }
        let addresses = self.functions[function].clone();
        let reports = || {
            self.name(function)
                .is_some_and(|name| REPORTING.iter().any(|word| name.contains(word)) && is_standard(&name))
        };
        let is_foreign =
            self.foreign.contains(&addresses.start) || (self.neighbours == Neighbours::Program && reports());
        let bytes = self.elf.bytes_at(addresses.clone()).filter(|_| !is_foreign).unwrap_or_default();
        self.decoded.entry(function).insert_entry(machine::decode(bytes, addresses.start).into()).get().clone()
    }

    /// Follows the block at `address`, and notes where it can lead.
    fn follow(&mut self, address: u64) {
        if self.stubs.iter().any(|stubs| stubs.contains(&address)) {
            let stub = machine::decode(self.elf.bytes_at(address..address + 16).unwrap_or_default(), address);
            let slot = stub
                .iter()
                .take(2)
                .find_map(|step| if let Flow::JumpThrough(slot) = step.flow { Some(slot) } else { None });
            return self.pending.extend(slot.and_then(|slot| self.function_stored_at(slot)));
        }
        let Some(all) = self.function_of(address).map(|function| self.instructions(function)) else { return };
        // A target inside an instruction is no block: a breakpoint there would change the code.
        let Ok(first) = all.binary_search_by_key(&address, |instruction| instruction.address) else { return };
        let mut rest = all[first..].iter().skip_while(|instruction| instruction.flow == Flow::Padding).peekable();
        self.blocks.extend(rest.peek().map(|instruction| instruction.address));
        while let Some(instruction) = rest.next() {
            if !self.visited.insert(instruction.address) {
                return;
            }
            self.note_mention(instruction);
            match instruction.flow {
                Flow::Next | Flow::Padding | Flow::CallAnywhere | Flow::CallThrough(_) => {}
                Flow::Call(target) => self.pending.push(target),
                Flow::Branch(target) => {
                    return self.pending.extend(rest.peek().map(|next| next.address).into_iter().chain([target]));
                }
                Flow::Jump(target) => return self.pending.push(target),
                Flow::JumpAnywhere => {
                    let ends = |pair: &&[Instruction]| {
                        matches!(pair[0].flow, Flow::Jump(_) | Flow::JumpThrough(_) | Flow::JumpAnywhere | Flow::End)
                    };
                    return self.pending.extend(all.windows(2).filter(ends).map(|pair| pair[1].address));
                }
                Flow::JumpThrough(_) | Flow::End => return,
            }
        }
    }

    /// A function whose address is taken will be called, as a thread's destructor is.
    fn note_mention(&mut self, instruction: &Instruction) {
        const LONGEST_TABLE: u64 = 32;
        let Some(address) = instruction.mentions else { return };
        if self.starts_a_function(address) {
            return self.pending.push(address);
        }
        let may_be_a_table = self.neighbours == Neighbours::None && instruction.access == Access::None;
        let slots = (0..if may_be_a_table { LONGEST_TABLE } else { 1 }).map(|index| address.wrapping_add(8 * index));
        let stored: Vec<u64> = slots.map_while(|slot| self.function_stored_at(slot)).collect();
        self.pending.extend(stored);
    }

    fn finish(self, path: &str) -> Option<CodeMap> {
        let mut followed: Vec<usize> =
            self.decoded.iter().filter(|(_, code)| !code.is_empty()).map(|(&function, _)| function).collect();
        followed.sort_unstable();
        let span = self.functions[*followed.first()?].start.try_into().ok()?
            ..self.functions[*followed.last()?].end.try_into().ok()?;

        let mut map = CodeMap {
            path: path.to_owned(),
            file_stamp: file_stamp(path)?,
            build: 0,
            span,
            functions: Vec::new(),
            blocks: Vec::new(),
            sites: Vec::new(),
            writes: Vec::new(),
            synchronising: Vec::new(),
            exchanges: Vec::new(),
        };
        let mut hasher = fnv::FnvHasher::default();
        for function in followed {
            let addresses = self.functions[function].clone();
            hasher.write_u64(addresses.start);
            hasher.write(self.elf.bytes_at(addresses.clone())?);
            let name = self.name(function).unwrap_or_else(|| format!("{}+{:#x}", file_name(path), addresses.start));
            // The driver runs the standard library's code too, so reaching it shows nothing. The call
            // of a function as small as those in `core` is as good a place to hold a thread as its inside.
            let is_shared = self.neighbours == Neighbours::Program && is_standard(&name);
            if !(is_shared && name.trim_start_matches('<').starts_with("core::")) {
                let reached =
                    self.decoded[&function].iter().filter(|instruction| self.visited.contains(&instruction.address));
                for instruction in reached {
                    let calls = matches!(instruction.flow, Flow::Call(_) | Flow::CallThrough(_) | Flow::CallAnywhere);
                    let leaves = match instruction.flow {
                        Flow::Call(target) | Flow::Jump(target) => {
                            self.stubs.iter().any(|stubs| stubs.contains(&target))
                        }
                        Flow::CallThrough(slot) | Flow::JumpThrough(slot) => self.function_stored_at(slot).is_none(),
                        _ => false,
                    };
                    let offset = instruction.address as u32;
                    if calls || leaves || instruction.access != Access::None {
                        map.sites.push(offset);
                    }
                    if instruction.access >= Access::Write {
                        map.writes.push(offset);
                    }
                    if leaves || instruction.access == Access::Atomic {
                        map.synchronising.push(offset);
                    }
                    map.exchanges.extend(instruction.exchange);
                }
            }
            if !is_shared {
                map.blocks.extend(self.blocks.range(addresses.clone()).map(|&block| block as u32));
                map.functions.push((name, addresses.start as u32));
            }
        }
        Some(CodeMap { build: (hasher.finish() >> 32) as u32, ..map })
    }
}

fn is_standard(name: &str) -> bool {
    let name = name.trim_start_matches(['<', '&', '*']);
    !name.contains("::") && name.starts_with("__rust")
        || ["core::", "std::", "alloc::"]
            .iter()
            .any(|start| name.starts_with(start) || name.contains(&format!(" as {start}fmt")))
}

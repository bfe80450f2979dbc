//! From the addresses or ids in a trace to small names, making sense of what does not add up.

use std::collections::hash_map::Entry;

use super::address_map::AddressMap;
use super::output::Sink;
use crate::call::Align;
use crate::event::{Action, Event};

/// These keep a trace's plan to about a gigabyte, and its tables to less.
pub(super) const MAX_OPERATIONS: u64 = 50_000_000;
const MAX_LIVE: usize = 10_000_000;

pub(super) type Outcome = Result<(), String>;

/// Hands out the name that was freed last, or else a new one. A file can then leave names out of
/// its allocations, since its reader will choose the same.
#[derive(Default)]
pub(super) struct Names {
    freed: Vec<u32>,
    live: Vec<bool>,
}

impl Names {
    #[inline]
    pub(super) fn take(&mut self) -> Result<u32, String> {
        let name = self.freed.pop().unwrap_or(self.live.len() as u32);
        match self.live.get_mut(name as usize) {
            Some(live) => *live = true,
            None if name as usize == MAX_LIVE => {
                return Err(format!("more than the limit of {MAX_LIVE} blocks are live at once"));
            }
            None => self.live.push(true),
        }
        Ok(name)
    }

    pub(super) fn is_live(&self, name: u32) -> bool {
        self.live.get(name as usize) == Some(&true)
    }

    /// `name` is live.
    #[inline]
    pub(super) fn give(&mut self, name: u32) {
        self.live[name as usize] = false;
        self.freed.push(name);
    }
}

/// What a trace can hold that a plan cannot.
#[derive(Clone, Copy)]
pub(super) enum Oddity {
    UnknownFree,
    UnknownRealloc,
    MissingFree,
    FailedCall,
    MissingSize,
    TornLine,
    Write,
    OtherProcess,
    HiddenAddress,
}

/// In the order of `Oddity`.
const ODDITIES: [&str; 9] = [
    "frees of unknown blocks, passed over",
    "reallocs of unknown blocks, read as allocations",
    "allocations at the address of a live block, which is taken to be freed first",
    "calls that had failed, passed over",
    "allocations with no size, given the last size seen",
    "torn last lines, passed over",
    "writes to blocks, passed over",
    "calls of other processes than the first, passed over",
    "calls of posix_memalign, whose block the log does not show, passed over",
];

/// Where a trace's addresses lead. Address 0 is null.
pub(super) struct Blocks<S> {
    sink: S,
    names: Names,
    by_key: AddressMap<u32>,
    oddities: [u64; ODDITIES.len()],
    pub(super) thread: u32,
}

impl<S: Sink> Blocks<S> {
    pub(super) fn new(sink: S) -> Self {
        Self { sink, names: Names::default(), by_key: AddressMap::default(), oddities: Default::default(), thread: 0 }
    }

    pub(super) fn count(&mut self, oddity: Oddity) {
        self.oddities[oddity as usize] += 1;
    }

    pub(super) fn notes(&self) -> Vec<String> {
        ODDITIES
            .iter()
            .zip(self.oddities)
            .filter(|&(_, count)| count > 0)
            .map(|(what, count)| format!("{what}: {count}"))
            .collect()
    }

    /// Brings what is known of `addresses` into the cache. In one tight loop their misses overlap.
    pub(super) fn look_ahead(&self, addresses: &[u64]) {
        std::hint::black_box(addresses.iter().filter(|address| self.by_key.contains_key(address)).count());
    }

    // These are inlined so that an event stays in registers: copying one that was just written stalls.
    #[inline(always)]
    fn emit(&mut self, name: u32, action: Action) -> Outcome {
        (self.sink)(Event { thread: self.thread, name, action })
    }

    #[inline(always)]
    fn release(&mut self, name: u32) -> Outcome {
        self.names.give(name);
        self.emit(name, Action::FREE)
    }

    /// Forgets what `key` leads to, and returns it. The block stays live.
    pub(super) fn detach(&mut self, key: u64) -> Option<u32> {
        self.by_key.remove(&key)
    }

    fn attach(&mut self, address: u64, name: u32) -> Outcome {
        let Some(stale) = self.by_key.insert(address, name) else { return Ok(()) };
        self.count(Oddity::MissingFree);
        self.release(stale)
    }

    #[inline(always)]
    pub(super) fn allocate(&mut self, address: u64, action: Action) -> Outcome {
        if address == 0 {
            self.count(Oddity::FailedCall);
            return Ok(());
        }
        let name = match self.by_key.entry(address) {
            Entry::Vacant(vacant) => *vacant.insert(self.names.take()?),
            Entry::Occupied(occupied) => {
                let stale = *occupied.get();
                self.count(Oddity::MissingFree);
                self.release(stale)?;
                // It is the name that was freed last, so the address leads to it already.
                self.names.take()?
            }
        };
        self.emit(name, action)
    }

    #[inline(always)]
    pub(super) fn free(&mut self, address: u64) -> Outcome {
        match self.detach(address) {
            Some(name) => return self.release(name),
            None if address != 0 => self.count(Oddity::UnknownFree),
            None => {}
        }
        Ok(())
    }

    pub(super) fn realloc(&mut self, old: u64, new: u64, size: u64) -> Outcome {
        let name = self.detach(old);
        self.finish_realloc(name, old, new, size)
    }

    /// `name` is what `detach(old)` gave when the call began.
    pub(super) fn finish_realloc(&mut self, name: Option<u32>, old: u64, new: u64, size: u64) -> Outcome {
        let fresh = Action::malloc(size);
        match name {
            Some(name) if size == 0 => {
                self.release(name).and_then(|()| if new == 0 { Ok(()) } else { self.allocate(new, fresh) })
            }
            Some(name) if new == 0 => {
                self.count(Oddity::FailedCall);
                self.attach(old, name)
            }
            Some(name) => self.attach(new, name).and_then(|()| self.emit(name, Action::realloc(size))),
            None if size == 0 && new == 0 => self.free(old),
            None => {
                self.oddities[Oddity::UnknownRealloc as usize] += u64::from(old != 0 && new != 0);
                self.allocate(new, fresh)
            }
        }
    }

    pub(super) fn exit(&mut self) -> Outcome {
        self.emit(0, Action::Exit)
    }
}

/// C's aligned calls round an odd alignment up.
pub(super) fn alignment(bytes: u64) -> Result<Align, String> {
    bytes.checked_next_power_of_two().and_then(Align::new).ok_or_else(|| format!("the alignment {bytes} is impossible"))
}

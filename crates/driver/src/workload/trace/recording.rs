//! From a running program's calls to a trace.

use std::io::{self, Write};

use foldhash::HashMap;

use super::blocks::{Blocks, MAX_OPERATIONS, Outcome, alignment};
use super::native::Writer;
use super::output::{Sink, Times};
use crate::call::Align;
use crate::event::Action;

/// What a thread did. Address 0 is null.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs, reason = "the fields are those of the C calls")]
pub enum Call {
    /// It is reported once it has returned. An `align` of 0 is malloc's own.
    Allocate { address: u64, size: u64, align: u64, zeroed: bool },
    /// It is reported before it is made, since another thread may get the address at once.
    Free { address: u64 },
    /// A realloc does both, and so is reported twice.
    BeginRealloc { address: u64 },
    /// Its second half, with the new address.
    EndRealloc { address: u64, size: u64 },
    /// The C library may still free a little for the thread after this.
    Exit,
}

/// What was written.
pub struct Recorded {
    /// Calls and thread exits.
    pub operations: u64,
    /// Those that made a call.
    pub threads: u32,
    /// What had to be passed over.
    pub notes: Vec<String>,
    /// Why the rest could not be written. What was written before it is a trace that is cut short.
    pub failure: Option<io::Error>,
}

/// The name of the block, if it is known, and its old address.
type Resizing = (Option<u32>, u64);

#[derive(Default)]
struct Threads {
    /// From the system's ids to numbers from 0.
    known: HashMap<u32, u32>,
    /// The id of the thread that made the last call.
    current: Option<u32>,
    /// The reallocs that are under way.
    resizing: HashMap<u32, Resizing>,
    /// Their exits are written when a new thread appears, by which time they have really ended.
    exiting: Vec<u32>,
    count: u32,
}

impl Threads {
    fn write_exits(&mut self, blocks: &mut Blocks<impl Sink>) -> Outcome {
        self.exiting.drain(..).filter_map(|id| self.known.remove(&id)).try_for_each(|number| {
            blocks.thread = number;
            blocks.exit()
        })
    }

    fn add(&mut self, blocks: &mut Blocks<impl Sink>, id: u32, call: Call) -> Outcome {
        if self.current != Some(id) {
            if !self.known.contains_key(&id) && !matches!(call, Call::Exit) {
                self.write_exits(blocks)?;
                self.known.insert(id, self.count);
                self.count += 1;
            }
            let Some(&number) = self.known.get(&id) else { return Ok(()) };
            (self.current, blocks.thread) = (Some(id), number);
        }
        match call {
            Call::Allocate { address, size, zeroed: true, .. } => blocks.allocate(address, Action::calloc(size))?,
            Call::Allocate { address, size, align, .. } => {
                let align = Some(align).filter(|&align| align > 0).and_then(|align| alignment(align).ok());
                blocks.allocate(address, Action::malloc_aligned(size, align.unwrap_or(Align::NATURAL)))?;
            }
            Call::Free { address } => blocks.free(address)?,
            Call::BeginRealloc { address } => _ = self.resizing.insert(id, (blocks.detach(address), address)),
            Call::EndRealloc { address, size } => {
                let (name, old) = self.resizing.remove(&id).unwrap_or_default();
                blocks.finish_realloc(name, old, address, size)?;
            }
            Call::Exit => self.exiting.push(id),
        }
        Ok(())
    }
}

/// Writes `calls`, each with its thread's id, as a trace. It stops at the limits of what can be read.
/// `times` is asked once the calls have ended.
pub fn write_trace(
    calls: impl Iterator<Item = (u32, Call)>,
    times: impl FnOnce() -> Option<Times>,
    out: impl Write,
) -> io::Result<Recorded> {
    let (mut writer, mut operations, mut failure) = (Writer::new(out)?, 0, None);
    let sink = |event| {
        if operations == MAX_OPERATIONS {
            return Err(format!("it reached the limit of {MAX_OPERATIONS} operations"));
        }
        operations += 1;
        writer.write(event).map_err(|error| failure.insert(error).to_string())
    };
    let (mut blocks, mut threads) = (Blocks::new(sink), Threads::default());
    let added = { calls }.try_for_each(|(id, call)| threads.add(&mut blocks, id, call));
    let stopped = added.and_then(|()| threads.write_exits(&mut blocks)).err();
    let mut notes = blocks.notes();
    drop(blocks);
    if failure.is_none() {
        notes.extend(stopped.map(|cause| format!("the recording ends early: {cause}")));
        failure = writer.finish(times()).err();
    }
    Ok(Recorded { operations, threads: threads.count, notes, failure })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Workload;

    #[test]
    fn a_full_disk_leaves_a_trace_that_opens() {
        let mut disk = [0; 101];
        let calls =
            (1..1000).map(|block| (1, Call::Allocate { address: 16 * block, size: 8, align: 0, zeroed: false }));
        assert!(write_trace(calls, || None, &mut disk[..]).unwrap().failure.is_some());
        assert!(Workload::read("t", &disk[..]).unwrap().notes()[0].contains("after 46 operations"));
    }
}

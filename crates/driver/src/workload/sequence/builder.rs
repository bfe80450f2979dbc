//! From operations in one global order to a program for each thread.
//!
//! Each thread gets a slot, whose program a later thread takes over once it has exited. When a thread frees
//! a block that another holds, a `Take` goes at the end of its program and a `Give` in the holder's.
//! Every wait is for something earlier in the global order, so none can deadlock.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::Sequence;
use super::draft::Draft;
use super::epochs::EpochCutter;
use crate::call::{Function, IMPOSSIBLE_SIZE};
use crate::event::{Action, Event};
use crate::input::InputError;
use crate::plan::{Kind, MAX_THREADS, Op, Plan};

const MAX_CAPACITY: usize = 1024;

#[derive(Clone, Copy)]
struct Place {
    thread_slot: u32,
    slot: u32,
    size: u64,
    /// The number of the op after the last one that used it.
    idle_from: u32,
}

/// The channel from one thread to another.
#[derive(Default)]
struct Route {
    channel: usize,
    outgoing: u32,
    incoming: u32,
    gives: usize,
    /// No give may go before this op: they stay in order, and none may wait for room that a later
    /// operation makes. For that, every half a channel, it moves up to where the thread then was.
    floor: u32,
    next_floor: u32,
}

#[derive(Default)]
pub(super) struct SequenceBuilder {
    /// A block is given as early as it can be, so that its free waits only for its allocation.
    /// Otherwise it waits for all that its holder did before, which keeps a script's order.
    gives_early: bool,
    /// The threads of a script run freely, since a script is often there to show a race.
    cutter: Option<EpochCutter>,
    drafts: Vec<Draft>,
    thread_slots: HashMap<u32, u32>,
    idle_thread_slots: Vec<u32>,
    threads: HashSet<u32>,
    routes: HashMap<(u32, u32), Route>,
    /// By name. Names are small numbers.
    live: Vec<Option<Place>>,
    /// Live blocks whose names were used again.
    nameless: Vec<Place>,
    plan: Plan,
    calls: u64,
    bytes: u64,
    requested_bytes: u64,
    blocks: u64,
    peak_bytes: u64,
    peak_blocks: u64,
    /// How often there has been a new peak.
    peaks: u64,
    has_operators: bool,
}

/// The event's name is not live.
pub(super) struct NotLive;

impl SequenceBuilder {
    pub(super) fn for_a_trace() -> Self {
        Self { gives_early: true, cutter: Some(EpochCutter::default()), ..Self::default() }
    }

    fn thread_slot_of(&mut self, thread: u32) -> u32 {
        if let Some(&thread_slot) = self.thread_slots.get(&thread) {
            return thread_slot;
        }
        if self.idle_thread_slots.is_empty() && self.drafts.len() < MAX_THREADS {
            self.idle_thread_slots.push(self.drafts.len() as u32);
            self.drafts.push(Draft::default());
        }
        let thread_slot = self.idle_thread_slots.pop().unwrap_or(thread % MAX_THREADS as u32);
        self.thread_slots.insert(thread, thread_slot);
        self.threads.insert(thread);
        thread_slot
    }

    /// Moves a block to `thread_slot`, if it is not there.
    fn fetch(&mut self, place: Place, thread_slot: u32) -> Place {
        let Ok([from, to]) = self.drafts.get_disjoint_mut([place.thread_slot as usize, thread_slot as usize]) else {
            return place;
        };
        let route = self.routes.entry((place.thread_slot, thread_slot)).or_insert_with(|| {
            let (channel, outgoing, incoming) =
                (self.plan.channels.len(), from.program.outgoing.len() as u32, to.program.incoming.len() as u32);
            self.plan.channels.push(0);
            from.program.outgoing.push(channel);
            to.program.incoming.push(channel);
            Route { channel, outgoing, incoming, ..Route::default() }
        });
        if route.gives.is_multiple_of(MAX_CAPACITY / 2) {
            route.floor = route.floor.max(std::mem::replace(&mut route.next_floor, from.len()));
        }
        route.gives += 1;
        route.floor = if self.gives_early { route.floor.max(place.idle_from) } else { from.len() };
        self.plan.channels[route.channel] = (4 * route.gives).min(MAX_CAPACITY);
        from.give(route.floor, place.slot, route.outgoing, self.peaks);
        let slot = to.vacant_slot();
        to.push(Op::new(Kind::Take, slot, route.incoming.into()), self.peaks);
        Place { thread_slot, slot, ..place }
    }

    /// Pushes `events`, after bringing their blocks into the cache. In one tight loop the misses overlap.
    pub(super) fn push_all(&mut self, events: &[Event]) -> Result<(), NotLive> {
        events.chunks(256).try_for_each(|events| {
            let known = events.iter().filter_map(|event| self.live.get(event.name as usize));
            known.for_each(|&place| _ = std::hint::black_box(place));
            events.iter().try_for_each(|&event| self.push(event))
        })
    }

    #[inline]
    pub(super) fn push(&mut self, Event { thread, name, action }: Event) -> Result<(), NotLive> {
        let Action::Call(call) = action else {
            if action == Action::Exit {
                self.exit(thread);
            }
            return Ok(());
        };
        let (name, thread_slot) = (name as usize, self.thread_slot_of(thread));
        if name >= self.live.len() {
            self.live.resize(name + 1, None);
        }
        let mut place = if action.allocates() {
            // Whether the name's last allocation failed is not known until it is played.
            self.nameless.extend(self.live[name]);
            self.blocks += 1;
            Place { thread_slot, slot: self.drafts[thread_slot as usize].vacant_slot(), size: 0, idle_from: 0 }
        } else {
            let held = self.live[name].ok_or(NotLive)?;
            self.fetch(held, thread_slot)
        };
        self.has_operators |= call.function != Function::MALLOC && call.is_operator();
        let op = match call.function {
            Function::FREE => Op { slot: place.slot, ..self.plain_free() },
            _ => Op::of(call, place.slot, &mut self.plan.products),
        };
        self.drafts[thread_slot as usize].push(op, self.peaks);
        place.idle_from = self.drafts[thread_slot as usize].len();
        self.calls += u64::from(op.is_call());
        self.plan.widens |= !op.is_call();
        self.plan.max_align = self.plan.max_align.max(op.align);

        let new_size = if action.frees() { Some(0) } else { action.size().filter(|&size| size < IMPOSSIBLE_SIZE) };
        let change = new_size.map_or(0, |size| i128::from(size) - i128::from(place.size));
        self.requested_bytes = self.requested_bytes.saturating_add(change.max(0) as u64);
        if let Some(size) = new_size {
            self.bytes = self.bytes.saturating_sub(std::mem::replace(&mut place.size, size)).saturating_add(size);
        }
        if self.bytes > self.peak_bytes {
            (self.peak_bytes, self.peaks) = (self.bytes, self.peaks + 1);
        }
        self.peak_blocks = self.peak_blocks.max(self.blocks);
        self.add_to_an_epoch(thread_slot as usize, change);
        self.live[name] = (!action.frees()).then_some(place);
        if action.frees() {
            self.blocks -= 1;
            self.drafts[thread_slot as usize].vacant.push(place.slot);
        }
        Ok(())
    }

    #[inline]
    fn add_to_an_epoch(&mut self, thread_slot: usize, change: i128) {
        if let Some(cutter) = &mut self.cutter {
            cutter.add(thread_slot, self.drafts[thread_slot].len(), change, self.peak_bytes);
        }
    }

    /// `Free` is the quicker op, but it does not know to call `delete`.
    fn plain_free(&self) -> Op {
        Op { kind: if self.has_operators { Kind::Call } else { Kind::Free }, ..Op::new(Kind::Free, 0, 0) }
    }

    fn exit(&mut self, thread: u32) {
        if let Some(thread_slot) = self.thread_slots.remove(&thread) {
            self.drafts[thread_slot as usize].push(Op::new(Kind::Respawn, 0, 0), self.peaks);
            self.add_to_an_epoch(thread_slot as usize, 0);
            self.idle_thread_slots.push(thread_slot);
            self.plan.respawns = true;
        }
    }

    pub(super) fn finish(self) -> Result<Sequence, InputError> {
        if self.calls == 0 {
            return Err(InputError::new("there is no allocation in it"));
        }
        let (mut leftovers, free) = (vec![Vec::new(); self.drafts.len()], self.plain_free());
        for place in self.live.into_iter().flatten().chain(self.nameless) {
            leftovers[place.thread_slot as usize].push(Op { slot: place.slot, ..free });
        }
        let finished =
            self.drafts.into_iter().zip(leftovers).map(|(draft, leftovers)| draft.finish(self.peaks, &leftovers));
        let (programs, at_peak): (Vec<_>, Vec<_>) = finished.unzip();
        let epochs = self.cutter.and_then(|cutter| cutter.finish(&programs, &at_peak)).map(Arc::new);
        let once = Plan { programs, epochs, peak_bytes: Some(self.peak_bytes), ..self.plan };
        let Self { calls, requested_bytes, peak_bytes, peak_blocks, .. } = self;
        Ok(Sequence { once, threads: self.threads.len(), calls, requested_bytes, peak_bytes, peak_blocks })
    }
}

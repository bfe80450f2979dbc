//! From operations in one global order to a plan.
//!
//! Each thread gets a lane, which a later thread takes over once it has exited. When a thread frees
//! a block that another holds, a `Give` goes at the end of the holder's lane and a `Take` at the end
//! of its own. Every wait is then for something earlier in the global order, so none can deadlock.

use std::collections::{HashMap, HashSet};
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use fnv::{FnvBuildHasher, FnvHasher};

use super::event::{Action, Event};
use super::profile::Length;
use super::script::Script;
use crate::input::InputError;
use crate::plan::{ENDLESS, IMPOSSIBLE_SIZE, Kind, Lane, MAX_THREADS, Op, Plan, Segment};

/// A shorter sequence is repeated up to this many calls, for a stable figure.
const STABLE_CALLS: u64 = 500_000;
/// The time allowed for each call, at the least, so that a long sequence is played to its end.
const TIME_PER_CALL: Duration = Duration::from_micros(1);

/// The plan for one pass through a script or trace, and what is known of it.
#[derive(Debug)]
pub(crate) struct Sequence {
    once: Plan,
    pub(crate) threads: usize,
    pub(crate) calls: u64,
    pub(crate) peak_bytes: u64,
    pub(crate) peak_blocks: u64,
}

#[derive(Clone, Copy)]
struct Place {
    lane: u32,
    slot: u32,
    size: u64,
}

#[derive(Default)]
struct Draft {
    lane: Lane,
    ops: Vec<Op>,
    vacant: Vec<u32>,
    /// Its length at the peak that is numbered so. It is brought up to date before each push.
    at_peak: (u64, usize),
}

#[derive(Default)]
pub(crate) struct SequenceBuilder {
    drafts: Vec<Draft>,
    lanes: HashMap<u32, u32, FnvBuildHasher>,
    idle_lanes: Vec<u32>,
    threads: HashSet<u32, FnvBuildHasher>,
    /// For each pair of lanes: the channel, and its place among the outgoing and the incoming ones.
    routes: HashMap<(u32, u32), [usize; 3], FnvBuildHasher>,
    /// By name. Names are small numbers.
    live: Vec<Option<Place>>,
    /// Live blocks whose names were used again.
    nameless: Vec<Place>,
    plan: Plan,
    calls: u64,
    bytes: u64,
    blocks: u64,
    peak_bytes: u64,
    peak_blocks: u64,
    peaks: u64,
}

/// The event's name is not live.
pub(crate) struct NotLive;

impl SequenceBuilder {
    fn lane_of(&mut self, thread: u32) -> u32 {
        if let Some(&lane) = self.lanes.get(&thread) {
            return lane;
        }
        if self.idle_lanes.is_empty() && self.drafts.len() < MAX_THREADS {
            self.idle_lanes.push(self.drafts.len() as u32);
            self.drafts.push(Draft { at_peak: (self.peaks, 0), ..Draft::default() });
        }
        let lane = self.idle_lanes.pop().unwrap_or(thread % MAX_THREADS as u32);
        self.lanes.insert(thread, lane);
        self.threads.insert(thread);
        lane
    }

    fn emit(&mut self, lane: u32, op: Op) {
        let draft = &mut self.drafts[lane as usize];
        if draft.at_peak.0 != self.peaks {
            draft.at_peak = (self.peaks, draft.ops.len());
        }
        draft.ops.push(op);
    }

    fn vacant_slot(&mut self, lane: u32) -> u32 {
        let draft = &mut self.drafts[lane as usize];
        draft.vacant.pop().unwrap_or_else(|| {
            draft.lane.slots += 1;
            draft.lane.slots as u32 - 1
        })
    }

    /// Moves a block to `lane`, if it is not there.
    fn fetch(&mut self, place: Place, lane: u32) -> Place {
        if place.lane == lane {
            return place;
        }
        let [channel, outgoing, incoming] = *self.routes.entry((place.lane, lane)).or_insert_with(|| {
            let channel = self.plan.channels.len();
            self.plan.channels.push(0);
            let append = |list: &mut Vec<usize>| (list.len(), list.push(channel)).0;
            let outgoing = append(&mut self.drafts[place.lane as usize].lane.outgoing);
            [channel, outgoing, append(&mut self.drafts[lane as usize].lane.incoming)]
        });
        self.plan.channels[channel] = (self.plan.channels[channel] + 4).min(1024);
        self.emit(place.lane, Op::new(Kind::Give, place.slot, outgoing as u64));
        self.drafts[place.lane as usize].vacant.push(place.slot);
        let slot = self.vacant_slot(lane);
        self.emit(lane, Op::new(Kind::Take, slot, incoming as u64));
        Place { lane, slot, ..place }
    }

    pub(crate) fn push(&mut self, Event { thread, name, action }: Event) -> Result<(), NotLive> {
        let kind = match action {
            Action::Malloc { .. } => Kind::Malloc,
            Action::Calloc { .. } => Kind::Calloc,
            Action::CallocArray { .. } => Kind::CallocArray,
            Action::AlignedAlloc { .. } => Kind::AlignedAlloc,
            Action::Realloc { .. } => Kind::Realloc,
            Action::Free => Kind::Free,
            Action::Usable => Kind::Usable,
            Action::Exit => {
                self.exit(thread);
                return Ok(());
            }
            Action::Merge | Action::Shrink | Action::Print => return Ok(()),
        };
        let (name, lane) = (name as usize, self.lane_of(thread));
        if name >= self.live.len() {
            self.live.resize(name + 1, None);
        }
        let mut place = if action.allocates() {
            // Whether the name's last allocation failed is not known until it is played.
            self.nameless.extend(self.live[name]);
            self.blocks += 1;
            Place { lane, slot: self.vacant_slot(lane), size: 0 }
        } else {
            let held = self.live[name].ok_or(NotLive)?;
            self.fetch(held, lane)
        };
        let mut op = Op { size: action.size().unwrap_or(0), slot: place.slot, kind, align: action.align() };
        if let Action::CallocArray { count, size } = action {
            op.size = self.plan.products.len() as u64;
            self.plan.products.push((count, size));
        }
        self.emit(lane, op);
        self.calls += u64::from(op.is_call());
        self.plan.widens |= kind == Kind::Usable;
        self.plan.max_align = self.plan.max_align.max(op.align);

        let new_size = if kind == Kind::Free { Some(0) } else { action.size().filter(|&size| size < IMPOSSIBLE_SIZE) };
        if let Some(size) = new_size {
            self.bytes = self.bytes.saturating_sub(std::mem::replace(&mut place.size, size)).saturating_add(size);
        }
        if self.bytes > self.peak_bytes {
            (self.peak_bytes, self.peaks) = (self.bytes, self.peaks + 1);
        }
        self.peak_blocks = self.peak_blocks.max(self.blocks);
        self.live[name] = (kind != Kind::Free).then_some(place);
        if kind == Kind::Free {
            self.blocks -= 1;
            self.drafts[lane as usize].vacant.push(place.slot);
        }
        Ok(())
    }

    fn exit(&mut self, thread: u32) {
        if let Some(lane) = self.lanes.remove(&thread) {
            self.emit(lane, Op::new(Kind::Respawn, 0, 0));
            self.idle_lanes.push(lane);
            self.plan.respawns = true;
        }
    }

    pub(crate) fn finish(mut self) -> Result<Sequence, InputError> {
        if self.calls == 0 {
            return Err(InputError::new("there is no allocation in it"));
        }
        for draft in &mut self.drafts {
            let end = draft.ops.len();
            let peak = if draft.at_peak.0 == self.peaks { draft.at_peak.1 } else { end };
            (draft.lane.end, draft.lane.audits) = (end as u64, vec![peak as u64, end as u64]);
        }
        // Before a repeat, what was never freed must be.
        for place in self.live.into_iter().flatten().chain(self.nameless) {
            self.drafts[place.lane as usize].ops.push(Op::new(Kind::Free, place.slot, 0));
        }
        let lanes = self.drafts.into_iter().map(|Draft { lane, mut ops, .. }| {
            ops.shrink_to_fit();
            Lane { round: vec![Segment { ops: 0..ops.len(), repeats: 1 }], ops: Arc::new(ops), ..lane }
        });
        let once = Plan { lanes: lanes.collect(), peak_bytes: Some(self.peak_bytes), ..self.plan };
        let Self { calls, peak_bytes, peak_blocks, .. } = self;
        Ok(Sequence { once, threads: self.threads.len(), calls, peak_bytes, peak_blocks })
    }
}

impl Sequence {
    pub(crate) fn of_script(script: &Script) -> Result<Self, InputError> {
        let mut builder = SequenceBuilder::default();
        for (index, &event) in script.events.iter().enumerate() {
            builder.push(event).map_err(|NotLive| script.not_live(index))?;
        }
        builder.finish()
    }

    /// Only a sequence of one thread can be played by several at once.
    pub(crate) fn copies(&self, threads: usize) -> usize {
        if self.threads == 1 { threads } else { 1 }
    }

    pub(crate) fn fingerprint(&self) -> u64 {
        let mut hasher = FnvHasher::default();
        self.once.lanes.iter().for_each(|lane| lane.ops.hash(&mut hasher));
        hasher.finish()
    }

    /// Plays whole rounds, as many as `length` needs.
    pub(crate) fn plan(&self, threads: usize, length: Option<Length>) -> Plan {
        let copies = self.copies(threads);
        let calls = self.calls * copies as u64;
        let (rounds, duration) = match length {
            Some(Length::Time(duration)) => (None, Some(duration)),
            Some(Length::Ops(ops)) => (Some(ops.div_ceil(calls)), None),
            None => (Some((STABLE_CALLS / calls).max(1)), None),
        };
        let repeated = |once: &Lane| {
            let warm = if rounds == Some(1) { 0 } else { once.round_len() };
            let end = rounds.map_or(ENDLESS, |rounds| warm + (rounds - 1) * once.round_len() + once.end);
            Lane { warm, end, ..once.clone() }
        };
        Plan {
            lanes: (0..copies).flat_map(|_| &self.once.lanes).map(repeated).collect(),
            duration,
            peak_bytes: Some(self.peak_bytes.saturating_mul(copies as u64)),
            least_budget: TIME_PER_CALL.saturating_mul(calls.try_into().unwrap_or(u32::MAX)),
            ..self.once.clone()
        }
    }
}

//! What a trace or a profile does: its calls, sizes, lifetimes, threads and live bytes.

use std::ops::ControlFlow;

use foldhash::HashMap;
use serde::Serialize;

use super::file::{self, Contents};
use super::linear::linearise;
use super::profile::{Length, Profile};
use super::recipe::{Recipe, Shape};
use super::script::Script;
use super::sequence::Sequence;
use super::trace::Remarks;
use crate::call::{Align, Function};
use crate::event::{Action, Event};
use crate::input::InputError;
use crate::input::units::show_size;
use crate::plan::NamedGroup;

/// The timeline has between half as many points and this many.
const TIMELINE_POINTS: usize = 128;
const COMMON_SIZES: usize = 8;
const BUSIEST_THREADS: usize = 8;
/// Sizes that first appear after so many others are not among the common ones.
const MOST_SIZES: usize = 1 << 20;
/// A profile is described by this many calls after its warm-up, at the most.
const MOST_PROFILE_OPS: u64 = 5_000_000;

/// The requests or blocks whose figure is above that of the band before, and at most `up_to`.
#[derive(Clone, Copy, Serialize)]
#[expect(missing_docs, reason = "the names say it all")]
#[non_exhaustive]
pub struct Band {
    pub up_to: u64,
    pub count: u64,
    pub bytes: u64,
}

/// Threads of a profile that do the same work. They are numbered from `first_thread` on.
#[derive(Serialize)]
#[expect(missing_docs, reason = "the names say it all")]
#[non_exhaustive]
pub struct DescribedGroup {
    pub name: String,
    pub first_thread: usize,
    pub threads: usize,
}

/// The summary that `describe` prints. Time is counted in calls.
#[derive(Default, Serialize)]
#[expect(missing_docs, reason = "docs/workloads.md lists the keys")]
#[non_exhaustive]
pub struct Description {
    pub ops: u64,
    pub mallocs: u64,
    pub callocs: u64,
    pub aligned_allocations: u64,
    pub reallocs: u64,
    pub frees: u64,
    pub remote_frees: u64,
    pub threads: usize,
    pub most_threads_at_once: usize,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub groups: Vec<DescribedGroup>,
    /// The threads with the most calls, each with its number of them.
    pub busiest_threads: Vec<(u32, u64)>,
    pub peak_live_bytes: u64,
    pub peak_live_blocks: u64,
    pub never_freed_blocks: u64,
    pub never_freed_bytes: u64,
    pub sizes: Vec<Band>,
    /// The sizes with the most requests, each with its number of them.
    pub common_sizes: Vec<(u64, u64)>,
    pub lifetimes: Vec<Band>,
    /// The most live bytes in each stretch of `ops_per_point` calls.
    pub live_bytes: Vec<u64>,
    ops_per_point: u64,
    pub program_cpu_seconds: Option<f64>,
    pub allocator_cpu_seconds: Option<f64>,
    pub notes: Vec<String>,
}

#[derive(Clone, Copy)]
struct Block {
    size: u64,
    born: u64,
    /// The thread that allocated or last resized it.
    thread: u32,
}

#[derive(Default)]
struct Tally {
    description: Description,
    blocks: Vec<Option<Block>>,
    live_bytes: u128,
    live_blocks: u64,
    requests_by_size: HashMap<u64, u64>,
    /// The calls of each thread that has not exited.
    running: HashMap<u32, u64>,
    exited: Vec<(u32, u64)>,
}

/// The first band ends at `first`, and each later one at `factor` times as much.
struct Scale {
    first: u64,
    factor: u64,
}

const SIZE_SCALE: Scale = Scale { first: 16, factor: 4 };
const LIFETIME_SCALE: Scale = Scale { first: 1, factor: 10 };

/// Counts one entry of `bytes` in the band of `value`.
fn count_in(bands: &mut Vec<Band>, Scale { first, factor }: Scale, value: u64, bytes: u64) {
    while bands.last().is_none_or(|last| last.up_to < value) {
        let up_to = bands.last().map_or(first, |last| last.up_to.saturating_mul(factor));
        bands.push(Band { up_to, count: 0, bytes: 0 });
    }
    let index = bands.partition_point(|band| band.up_to < value);
    bands[index].count += 1;
    bands[index].bytes = bands[index].bytes.saturating_add(bytes);
}

/// The `count` entries with the highest counts, and among equals the lowest keys.
fn most_frequent<K: Ord + Copy>(entries: impl IntoIterator<Item = (K, u64)>, count: usize) -> Vec<(K, u64)> {
    let mut entries: Vec<_> = entries.into_iter().collect();
    entries.sort_unstable_by_key(|&(key, count)| (std::cmp::Reverse(count), key));
    entries.truncate(count);
    entries
}

impl Tally {
    fn new() -> Self {
        Self { description: Description { ops_per_point: 1, ..Description::default() }, ..Self::default() }
    }

    fn add(&mut self, Event { thread, name, action }: Event) {
        if action == Action::Exit {
            self.exited.extend(self.running.remove_entry(&thread));
        }
        if action.size().is_none() && !action.frees() {
            return;
        }
        self.description.ops += 1;
        *self.running.entry(thread).or_default() += 1;
        self.description.most_threads_at_once = self.description.most_threads_at_once.max(self.running.len());

        let name = name as usize;
        if self.blocks.len() <= name {
            self.blocks.resize(name + 1, None);
        }
        let old = self.blocks[name].take();
        if let Some(old) = old {
            self.live_bytes -= u128::from(old.size);
            self.live_blocks -= 1;
        }
        let now = self.description.ops;
        if let Some(size) = action.size() {
            self.count_request(action, size);
            let born = old.filter(|_| action.resizes()).map_or(now, |old| old.born);
            self.blocks[name] = Some(Block { size, born, thread });
            self.live_bytes += u128::from(size);
            self.live_blocks += 1;
        } else if let Some(old) = old {
            self.description.frees += 1;
            self.description.remote_frees += u64::from(old.thread != thread);
            count_in(&mut self.description.lifetimes, LIFETIME_SCALE, now - old.born, old.size);
        }
        self.note_live_bytes();
    }

    fn count_request(&mut self, action: Action, size: u64) {
        let description = &mut self.description;
        match action {
            _ if action.resizes() => description.reallocs += 1,
            _ if action.function() == Some(Function::CALLOC) => description.callocs += 1,
            _ if action.align() != Align::NATURAL => description.aligned_allocations += 1,
            _ => description.mallocs += 1,
        }
        count_in(&mut description.sizes, SIZE_SCALE, size, size);
        if self.requests_by_size.len() < MOST_SIZES || self.requests_by_size.contains_key(&size) {
            *self.requests_by_size.entry(size).or_default() += 1;
        }
    }

    fn live_bytes(&self) -> u64 {
        self.live_bytes.try_into().unwrap_or(u64::MAX)
    }

    fn note_live_bytes(&mut self) {
        let live = self.live_bytes();
        let description = &mut self.description;
        description.peak_live_bytes = description.peak_live_bytes.max(live);
        description.peak_live_blocks = description.peak_live_blocks.max(self.live_blocks);
        if description.ops > description.ops_per_point * TIMELINE_POINTS as u64 {
            description.live_bytes = description.live_bytes.chunks(2).map(|pair| pair[0].max(pair[1])).collect();
            description.ops_per_point *= 2;
        }
        match description.live_bytes.get_mut(((description.ops - 1) / description.ops_per_point) as usize) {
            Some(point) => *point = live.max(*point),
            None => description.live_bytes.push(live),
        }
    }

    fn finish(self, Remarks { notes, times }: Remarks) -> Description {
        Description {
            never_freed_bytes: self.live_bytes(),
            never_freed_blocks: self.live_blocks,
            threads: self.exited.len() + self.running.len(),
            busiest_threads: most_frequent(self.exited.into_iter().chain(self.running), BUSIEST_THREADS),
            common_sizes: most_frequent(self.requests_by_size, COMMON_SIZES),
            program_cpu_seconds: times.map(|times| times.program.as_secs_f64()),
            allocator_cpu_seconds: times.map(|times| times.allocator.as_secs_f64()),
            notes,
            ..self.description
        }
    }
}

/// Plays the profile's plan for the first seed, with its threads taking turns op by op.
pub(super) fn describe_profile(profile: Profile) -> Result<Description, InputError> {
    let all_phases = profile.phases.iter().map(|phase| phase.ops).sum::<Option<u64>>().filter(|&ops| ops > 0);
    let (ops, notes) = match (profile.length, all_phases) {
        (Some(Length::Ops(ops)), _) | (None, Some(ops)) if ops <= MOST_PROFILE_OPS => (None, Vec::new()),
        (None, None) => (None, Vec::new()),
        _ => (Some(MOST_PROFILE_OPS), vec![format!("these are its warm-up and its first {MOST_PROFILE_OPS} calls")]),
    };
    let (threads, recipe) = (profile.threads(), Recipe::Profile(profile));
    let shape = Shape { threads, seed: 1, length: ops.map(Length::Ops), heap_size: recipe.heap_size(threads) };
    let limit = crate::system::default_memory_limit();
    if recipe.plan_bytes(shape) > limit {
        return Err(InputError::new(format!("it has too many live blocks to describe in {}", show_size(limit))));
    }
    let (plan, mut tally) = (recipe.plan(shape), Tally::new());
    _ = linearise::<()>(
        &plan,
        |program| program.end,
        |event| {
            tally.add(event);
            ControlFlow::Continue(())
        },
    );
    let groups = plan.groups.into_iter().map(|NamedGroup { name, threads, .. }| DescribedGroup {
        name,
        first_thread: threads.start,
        threads: threads.len(),
    });
    Ok(Description { groups: groups.collect(), ..tally.finish(Remarks { notes, times: None }) })
}

/// Passes each operation of a trace or a script to `add`.
pub(super) fn each_event(contents: Contents, mut add: impl FnMut(Event)) -> Result<Remarks, InputError> {
    match contents {
        Contents::Profile(_) => Err(super::profile_is_no_trace()),
        Contents::Script(text) => {
            let script = Script::parse(&text)?;
            // This refuses a script that uses a block which is not live.
            Sequence::of_script(&script)?;
            script.events.iter().copied().for_each(add);
            Ok(Remarks::default())
        }
        Contents::Trace(format, input) => format.read(input, |event| {
            add(event);
            Ok(())
        }),
    }
}

/// Reads a trace, a script or a profile, by its path or its built-in name.
pub fn describe(name_or_path: &str) -> Result<Description, InputError> {
    let description = file::read(super::open(name_or_path)?, |contents| {
        if let Contents::Profile(text) = contents {
            return describe_profile(Profile::parse(&text)?);
        }
        let mut tally = Tally::new();
        let remarks = each_event(contents, |event| tally.add(event))?;
        Ok(tally.finish(remarks))
    });
    description.map_err(|error| error.in_file(name_or_path))
}

//! The first reading of a trace: when its live bytes peak, and which of its threads are alike.

use foldhash::HashMap;

use crate::event::Event;

const MAX_GROUPS: usize = 8;
/// Two threads are alike if at most this share of their calls would have to change to make them the same.
const MOST_DIFFERENCE: f64 = 0.35;
/// Sizes are told apart by factors of four, up to 16 MiB.
const SIZE_CLASSES: usize = 11;

/// A thread's calls by size class: its requests, then its frees of its own blocks, then its frees of others'.
#[derive(Clone)]
struct Habits([u64; 3 * SIZE_CLASSES]);

impl Habits {
    fn calls(&self) -> u64 {
        self.0.iter().sum()
    }

    /// The total variation distance.
    fn difference(&self, other: &Self) -> f64 {
        let (own_calls, other_calls) = (self.calls() as f64, other.calls() as f64);
        let each = self.0.iter().zip(other.0).map(|(&own, other)| own as f64 / own_calls - other as f64 / other_calls);
        each.map(f64::abs).sum::<f64>() / 2.0
    }
}

#[derive(Default)]
pub(super) struct Survey {
    pub(super) calls: u64,
    pub(super) peak_bytes: u64,
    /// The call that made the peak, counted from 1.
    pub(super) peak_call: u64,
    live_bytes: u128,
    /// By name: each live block's size, and the thread that allocated it.
    blocks: Vec<Option<(u64, u32)>>,
    habits: HashMap<u32, Habits>,
}

impl Survey {
    pub(super) fn add(&mut self, Event { thread, name, action }: Event) {
        if action.size().is_none() && !action.frees() {
            return;
        }
        self.calls += 1;
        self.blocks.resize(self.blocks.len().max(name as usize + 1), None);
        let (old_size, owner) = self.blocks[name as usize].unwrap_or((0, thread));
        self.blocks[name as usize] = action.size().map(|size| (size, if action.resizes() { owner } else { thread }));
        let (kind, size) = action.size().map_or((if owner == thread { 1 } else { 2 }, old_size), |size| (0, size));
        let size_class = (size.max(16).ilog2() as usize / 2 - 2).min(SIZE_CLASSES - 1);
        self.habits.entry(thread).or_insert(Habits([0; _])).0[kind * SIZE_CLASSES + size_class] += 1;

        self.live_bytes = self.live_bytes - u128::from(old_size) + u128::from(action.size().unwrap_or(0));
        let live_bytes = self.live_bytes.try_into().unwrap_or(u64::MAX);
        if live_bytes > self.peak_bytes {
            (self.peak_bytes, self.peak_call) = (live_bytes, self.calls);
        }
    }

    /// Each thread's group. The busiest thread founds the first, and any that is unlike all founders another.
    /// Groups are numbered in the order of their earliest threads.
    pub(super) fn groups(&self) -> HashMap<u32, usize> {
        let mut threads: Vec<(u32, &Habits)> = self.habits.iter().map(|(&thread, habits)| (thread, habits)).collect();
        threads.sort_by_cached_key(|&(thread, habits)| (std::cmp::Reverse(habits.calls()), thread));
        let mut groups: Vec<(&Habits, Vec<u32>)> = Vec::new();
        for (thread, habits) in threads {
            let differences = groups.iter().map(|(founder, _)| founder.difference(habits)).enumerate();
            match differences.min_by(|one, other| one.1.total_cmp(&other.1)) {
                Some((nearest, difference)) if difference <= MOST_DIFFERENCE || groups.len() == MAX_GROUPS => {
                    groups[nearest].1.push(thread);
                }
                _ => groups.push((habits, vec![thread])),
            }
        }
        groups.sort_by_cached_key(|(_, threads)| threads.iter().copied().min());
        let numbered = groups.into_iter().enumerate();
        numbered.flat_map(|(group, (_, threads))| threads.into_iter().map(move |thread| (thread, group))).collect()
    }
}

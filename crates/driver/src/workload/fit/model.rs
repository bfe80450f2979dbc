//! From the classes of a trace's blocks to the groups and lifetimes of a profile.
//!
//! The profile is a steady state. Each class holds as many bytes as it did at the recording's peak, and is replaced as
//! often, against the other classes, as it was in the whole recording.

use super::census::{Blocks, Census, Class, Life};
use super::histogram::{Distribution, SizeHistogram};
use crate::plan::MAX_THREADS;

/// Up to so many blocks of a class that are live at the peak are taken to be allocated only once.
const FEW_BLOCKS: f64 = 32.0;
const MAX_LIFETIMES: usize = 32;
/// A run is at least this long for a stable figure, unless it would then allocate more than `MOST_BYTES`.
const STABLE_OPS: f64 = 200_000.0;
const MOST_BYTES: f64 = (1u64 << 30) as f64;
const MOST_OPS: f64 = 2_000_000.0;

pub(super) struct Model<'c> {
    pub(super) ops: u64,
    /// By the census's numbers. A group that neither allocates nor frees anything of note is `None`.
    pub(super) groups: Vec<Option<Group<'c>>>,
    /// The largest size among blocks that are left out because they would spoil the peak.
    pub(super) left_out: Option<u64>,
}

pub(super) struct Group<'c> {
    pub(super) threads: usize,
    pub(super) turnover: Option<u64>,
    pub(super) lifetimes: Vec<Lifetime<'c>>,
}

pub(super) struct Lifetime<'c> {
    pub(super) life: Life,
    pub(super) blocks: &'c Blocks,
    pub(super) sizes: Distribution,
    /// The calls that replace its blocks. With none they are allocated once.
    pub(super) calls: f64,
    pub(super) threads: usize,
    pub(super) live: u64,
    pub(super) remote_free: f64,
    /// Other groups, each with its share.
    pub(super) freed_by: Vec<(usize, f64)>,
    pub(super) queue: u64,
}

impl Group<'_> {
    pub(super) fn calls(&self) -> f64 {
        self.lifetimes.iter().map(|lifetime| lifetime.calls).sum()
    }
}

/// The calls that replace blocks of this class.
fn replacing_calls(class: Class, blocks: &Blocks) -> f64 {
    let all = blocks.sizes.count();
    let replaced = if class.life == Life::Kept { 0.0 } else { all - blocks.live_at_peak.count().min(FEW_BLOCKS) };
    replaced * (2.0 + blocks.reallocs as f64 / all)
}

/// The fewest classes that have nearly all the bytes at the peak, the calls, and the bytes that are allocated.
fn classes_that_matter(census: &Census) -> Vec<(Class, &Blocks)> {
    let all: Vec<(Class, &Blocks)> = census.classes.iter().map(|(&class, blocks)| (class, blocks)).collect();
    let mut matters = vec![false; all.len()];
    let mut cover = |share: f64, figure: &dyn Fn(Class, &Blocks) -> f64| {
        let mut figures: Vec<(usize, f64)> =
            all.iter().map(|&(class, blocks)| figure(class, blocks)).enumerate().collect();
        figures.sort_by(|one, other| other.1.total_cmp(&one.1));
        let mut missing = share * figures.iter().map(|&(_, figure)| figure).sum::<f64>();
        for (index, figure) in figures {
            matters[index] |= missing > 0.0;
            missing -= figure;
        }
    };
    cover(0.96, &|_, blocks| blocks.live_at_peak.bytes());
    cover(0.97, &replacing_calls);
    cover(0.9, &|class, blocks| replacing_calls(class, blocks) * blocks.sizes.mean());
    all.into_iter().zip(matters).filter_map(|(class, matters)| matters.then_some(class)).collect()
}

impl<'c> Model<'c> {
    /// `scale` multiplies the live bytes, to correct what rounding and chance add to the peak.
    pub(super) fn new(census: &'c Census, peak_bytes: u64, scale: f64) -> Self {
        let at_once: usize = census.threads.iter().map(|threads| threads.most_at_once).sum();
        let room = MAX_THREADS - census.threads.len();
        let mut groups: Vec<Group> = Vec::new();
        for threads in &census.threads {
            let in_all = threads.in_all.len().max(1);
            groups.push(Group {
                threads: (threads.most_at_once * room / at_once.max(room)).max(1),
                turnover: (in_all >= 2 * threads.most_at_once).then(|| threads.calls.div_ceil(in_all as u64).max(1)),
                lifetimes: Vec::new(),
            });
        }
        let sizing =
            Sizing { threads: groups.iter().map(|group| group.threads).collect(), peak: peak_bytes as f64, scale };
        let mut left_out = None;
        for (class, blocks) in classes_that_matter(census) {
            match sizing.lifetime(class, blocks) {
                Some(lifetime) if groups[class.group].lifetimes.len() < MAX_LIFETIMES => {
                    groups[class.group].lifetimes.push(lifetime);
                }
                _ => left_out = left_out.max(Some(blocks.sizes.max())),
            }
        }

        // A profile must replace something, even if the program only ever allocated.
        if groups.iter().all(|group| group.calls() == 0.0) {
            let lifetimes = groups.iter_mut().flat_map(|group| &mut group.lifetimes);
            lifetimes
                .min_by_key(|lifetime| lifetime.blocks.sizes.max())
                .into_iter()
                .for_each(|least| least.calls = 2.0);
        }
        let lifetimes = || groups.iter().flat_map(|group| &group.lifetimes);
        let calls: f64 = groups.iter().map(Group::calls).sum();
        let bytes: f64 = lifetimes().map(|lifetime| lifetime.calls / 2.0 * lifetime.blocks.sizes.mean()).sum();
        let ops = calls.max(STABLE_OPS.min(MOST_BYTES * calls / bytes)).clamp(1.0, MOST_OPS) as u64;
        let freeing: Vec<usize> =
            lifetimes().flat_map(|lifetime| &lifetime.freed_by).map(|&(group, _)| group).collect();
        let of_note = |(number, group): (usize, Group<'c>)| {
            (!group.lifetimes.is_empty() || freeing.contains(&number)).then_some(group)
        };
        Self { ops, groups: groups.into_iter().enumerate().map(of_note).collect(), left_out }
    }
}

/// Decides how many blocks of a class are live, and where.
struct Sizing {
    /// By group.
    threads: Vec<usize>,
    peak: f64,
    scale: f64,
}

impl Sizing {
    /// `None` if the class had no part in the peak, and one of its blocks would add much to it.
    fn lifetime<'c>(&self, class: Class, blocks: &'c Blocks) -> Option<Lifetime<'c>> {
        let calls = replacing_calls(class, blocks);
        let sizes: &SizeHistogram = if calls > 0.0 { &blocks.sizes } else { &blocks.live_at_peak };
        let (mean, all_threads) = (sizes.mean(), self.threads[class.group]);
        let wanted = self.scale * blocks.live_at_peak.bytes() / mean;
        let counts_for_the_peak = calls == 0.0 || sizes.max() as f64 * all_threads as f64 > self.peak / 16.0;
        let (threads, live) = if blocks.live_at_peak.count() == 0.0 {
            // Each thread may hold one such block for a moment, on top of all the others.
            if sizes.max() as f64 > self.peak / 2.0 {
                return None;
            }
            (((self.scale * self.peak / 8.0 / sizes.max() as f64) as usize).clamp(1, all_threads), 0)
        } else if counts_for_the_peak {
            spread(wanted, all_threads)
        } else {
            (all_threads, if wanted < all_threads as f64 / 2.0 { 0 } else { wanted.round() as u64 })
        };

        let share = |count: u64| count as f64 / blocks.sizes.count();
        let by_others = blocks.freed_by.iter().filter(|&(&group, &count)| group != class.group && share(count) >= 0.01);
        let mut freed_by: Vec<(usize, f64)> = by_others.map(|(&group, &count)| (group, share(count))).collect();
        // However short a queue is, a block can wait between each pair of threads that it joins.
        let least_queued: usize = freed_by.iter().map(|&(group, _)| threads + self.threads[group] - 1).sum();
        if calls == 0.0 || least_queued as f64 > wanted + self.peak / 4.0 / mean {
            freed_by.clear();
        }
        let remote_free = blocks.freed_by.get(&class.group).map_or(0.0, |&count| share(count));
        let has_room_for_neighbours = !counts_for_the_peak || live >= 2 * threads as u64;
        // Short-lived blocks that change hands spend their lives in a queue, and long-lived ones with their owner.
        let queued = match class.life {
            _ if freed_by.is_empty() => 0,
            Life::Short => live,
            _ => live / 8,
        };
        // A little more room costs few bytes, and keeps the threads from working in lockstep.
        let slack = (self.peak / 64.0 / mean).min(64.0) as u64;
        Some(Lifetime {
            life: class.life,
            blocks,
            sizes: sizes.distribution(),
            calls,
            threads,
            live: live - queued,
            remote_free: if calls > 0.0 && has_room_for_neighbours { remote_free } else { 0.0 },
            queue: (queued.max(slack) / freed_by.len().max(1) as u64).max(1),
            freed_by,
        })
    }
}

/// Every thread that has such blocks holds equally many, and at least one. This returns the most threads with which
/// the blocks in all come close to `wanted`, and those blocks.
fn spread(wanted: f64, most_threads: usize) -> (usize, u64) {
    let blocks = |threads: usize| threads as u64 * ((wanted / threads as f64).round() as u64).max(1);
    let is_close = |&threads: &usize| (blocks(threads) as f64 - wanted).abs() <= (wanted / 10.0).max(0.5);
    let threads = (1..=most_threads).rev().find(is_close).unwrap_or(1);
    (threads, blocks(threads))
}

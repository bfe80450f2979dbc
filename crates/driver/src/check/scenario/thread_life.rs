//! Threads from their first call to their last destructor.

use super::context::Context;
use super::definition::{Cadence, Scenario};
use super::need::Need;
use super::writer::Writer;
use crate::check::trial::Trial;
use crate::event::{Action, LAST_DESTRUCTOR_ROUND};
use crate::random::Random;

pub(super) const SCENARIO: Scenario = Scenario {
    name: "thread-life",
    exposes: "calls from destructors, threads that only free, and heaps that are left to newcomers",
    needs: &[Need::Threads],
    cadence: Cadence::EveryRound(8),
    trials: |context| trials(context, false),
};

pub(super) const LOADER: Scenario = Scenario {
    name: "loader-exits",
    exposes: "the exit of the thread that opened the library and first used it",
    needs: &[Need::Loading, Need::Threads],
    cadence: Cadence::EveryRound(2),
    trials: |context| trials(context, true),
};

/// A script in the making, and the blocks that any thread may free.
struct Lives<'s> {
    script: Writer,
    random: &'s mut Random,
    sizes: Vec<u64>,
    blocks: Vec<u32>,
    threads: u32,
    /// The bytes that one thread may ask for.
    room: u64,
}

/// The thread that outlives the others.
const SURVIVOR: u32 = 0;

impl Lives<'_> {
    fn new_thread(&mut self) -> u32 {
        self.threads += 1;
        self.threads
    }

    fn allocate(&mut self, thread: u32, most: u64) {
        let size = self.random.pick(&self.sizes);
        let count = self.random.log_uniform(1, most.min(self.room / 8 / size).max(1));
        self.blocks.extend(self.script.by(thread).mallocs(count, size));
    }

    fn free(&mut self, thread: u32, share: f64) {
        let freed: Vec<u32> = self.blocks.extract_if(.., |_| self.random.chance(share)).collect();
        self.script.by(thread).free_all(freed);
    }

    fn a_few_calls(&mut self, thread: u32) {
        for _ in 0..self.random.between(1, 3) {
            match self.random.below(4) {
                0 => self.free(thread, 0.3),
                1 if !self.blocks.is_empty() => {
                    let name = self.random.pick(&self.blocks);
                    let size = self.random.pick(&self.sizes);
                    self.script.by(thread).realloc(name, size);
                }
                _ => self.allocate(thread, 8),
            }
        }
    }

    /// Another thread may take over the heap while the first is still in its destructors.
    fn late_calls(&mut self) {
        let (thread, successor) = (self.new_thread(), self.new_thread());
        if self.random.chance(0.8) {
            self.a_few_calls(thread);
        }
        let first = self.random.between(0, LAST_DESTRUCTOR_ROUND.into()) as u8;
        for round in first..=LAST_DESTRUCTOR_ROUND.min(first + self.random.below(3) as u8) {
            self.script.by(thread).on(0, Action::Destructor(round));
            for caller in [thread, successor, thread] {
                self.a_few_calls(caller);
            }
        }
        self.script.by(thread).exit();
        self.a_few_calls(successor);
        self.script.by(successor).exit();
    }

    fn short_life(&mut self) {
        let thread = self.new_thread();
        if self.random.chance(0.4) {
            self.free(thread, 0.6)
        } else {
            self.a_few_calls(thread)
        }
        self.script.by(thread).exit();
    }

    fn mass_exit(&mut self) {
        let leavers: Vec<u32> = (0..self.random.between(2, 6)).map(|_| self.new_thread()).collect();
        for &thread in &leavers {
            self.allocate(thread, 600);
            self.allocate(thread, 600);
        }
        for &thread in &leavers {
            let share = self.random.pick(&[0.0, 0.2]);
            self.free(SURVIVOR, share);
            self.script.by(thread).exit();
        }
        let share = self.random.pick(&[0.5, 0.9, 1.0]);
        self.free(SURVIVOR, share);
        // A newcomer that grows reclaims what the others left.
        let thread = self.new_thread();
        let size = self.random.log_uniform(8 << 10, 256 << 10).min(self.room / 8).max(1);
        let bytes = self.random.log_uniform(4 << 20, 48 << 20).min(self.room);
        let count = (bytes / size).min(4000);
        let bulk = self.script.by(thread).mallocs(count, size);
        for caller in [thread, SURVIVOR, thread, SURVIVOR] {
            self.allocate(caller, 600);
            self.free(SURVIVOR, 0.3);
        }
        self.script.by(thread).free_all(bulk);
        self.script.exit();
    }
}

fn trials(context: &mut Context, loads: bool) -> Vec<Trial> {
    let limits = context.limits();
    let largest = (limits.largest / 8).clamp(1, 1 << 20);
    let sizes =
        (0..context.random.between(1, 4)).map(|_| context.random.log_uniform(8, 100_000).min(largest)).collect();
    let room = limits.total.map_or(48 << 20, |total| total / 4);
    let mut lives =
        Lives { script: Writer::default(), random: &mut context.random, sizes, blocks: Vec::new(), threads: 0, room };
    // The first user of the allocator exits, and leaves blocks behind.
    let first = lives.new_thread();
    if loads {
        lives.script.by(first).on(0, Action::Load);
    }
    lives.allocate(first, 100);
    if lives.random.chance(0.5) {
        lives.a_few_calls(SURVIVOR);
    }
    lives.script.by(first).exit();
    let mut has_had_a_mass_exit = false;
    for _ in 0..lives.random.between(4, 16) {
        match lives.random.below(8) {
            0 if !has_had_a_mass_exit => {
                has_had_a_mass_exit = true;
                lives.mass_exit();
            }
            0..=3 => lives.late_calls(),
            4..=6 => lives.short_life(),
            _ => lives.a_few_calls(SURVIVOR),
        }
    }
    let script = lives.script;
    vec![context.script(script)]
}

//! Plans for random graphs of groups, played on a model of slots and bounded channels.

use std::collections::VecDeque;

use super::{Length, Profile};
use crate::plan::{Kind, Plan, ThreadProgram};
use crate::random::Random;

fn random_blocks(random: &mut Random, groups: u64) -> Vec<String> {
    let mut keys = vec![
        format!("live = {}", random.pick(&[0, 0, 1, 7, 60])),
        format!("queue = {}", random.pick(&[1, 1, 2, 3, 17, 64])),
        format!("burst = {}", random.pick(&[1, 1, 5, 200])),
        format!("remote_free = {}", random.pick(&[0.0, 0.0, 0.3, 1.0])),
        format!("free_order = '{}'", random.pick(&["random", "lifo", "fifo"])),
        format!("mix = {{ malloc = 2, realloc = {} }}", random.below(3)),
    ];
    let (one, other) = (random.below(groups), random.below(groups));
    keys.push(match random.pick(&[0.001, 0.4, 1.0]) {
        share if one == other || share == 1.0 => format!("freed_by = 'g{one}'"),
        share => format!("freed_by = {{ g{one} = {share}, g{other} = {} }}", 1.0 - share),
    });
    keys
}

fn random_profile(random: &mut Random) -> String {
    let (groups, phases) = (random.between(1, 5), random.below(4));
    let mut text = "sizes = { distribution = 'uniform', min = 1, max = 99 }\n".to_owned();
    for _ in 0..phases {
        text += &format!("[[phase]]\nops = {}\n", random.pick(&[0, 1, 40, 900]));
        if random.chance(0.4) {
            text += &format!("groups = ['g{}']\n", random.below(groups));
        }
    }
    for group in 0..groups {
        let (threads, weight) = (random.pick(&[1, 1, 2, 3, 4, 7, 12]), random.pick(&[0.0, 0.01, 1.0, 1.0, 9.0]));
        text += &format!("[[group]]\nname = 'g{group}'\nthreads = {threads}\nweight = {weight}\n");
        let lifetime = |random: &mut Random| {
            let threads = random.pick(&["", "", "threads = 1, ", "threads = 3, "]);
            format!("{{ {threads}{} }}", random_blocks(random, groups).join(", "))
        };
        let lifetimes = |random: &mut Random| (0..random.between(1, 3)).map(|_| lifetime(random)).collect::<Vec<_>>();
        text += &format!("lifetimes = [{}]\n", lifetimes(random).join(", "));
        for _ in 0..phases * random.below(2) {
            text += &format!("[[group.phase]]\nlifetimes = [{}]\n", lifetimes(random).join(", "));
        }
    }
    text
}

/// Which slots hold a block, and which entries of each channel do.
struct Model<'p> {
    plan: &'p Plan,
    positions: Vec<u64>,
    slots: Vec<Vec<bool>>,
    channels: Vec<VecDeque<bool>>,
    calls: u64,
}

impl Model<'_> {
    /// Returns whether the thread could make its next op.
    fn step(&mut self, thread: usize) -> bool {
        let program = &self.plan.programs[thread];
        let op = program.op_at(self.positions[thread]).unwrap();
        let slot = &mut self.slots[thread][op.slot as usize];
        match op.kind {
            Kind::Give => {
                let channel = program.outgoing[op.size as usize];
                if self.channels[channel].len() == self.plan.channels[channel] {
                    return false;
                }
                self.channels[channel].push_back(std::mem::take(slot));
            }
            Kind::Take => {
                let Some(block) = self.channels[program.incoming[op.size as usize]].pop_front() else { return false };
                assert!(!std::mem::replace(slot, block), "a block is lost");
            }
            Kind::Free => assert!(std::mem::take(slot), "nothing is freed"),
            Kind::Malloc => assert!(!std::mem::replace(slot, true), "a block is lost"),
            _ => assert!(*slot, "nothing is resized"),
        }
        self.calls += u64::from(op.is_call());
        self.positions[thread] += 1;
        true
    }

    /// Lets each thread run as far ahead as it can, which fills and empties the channels most.
    fn play_to(&mut self, goal: impl Fn(&ThreadProgram) -> u64) {
        let goals: Vec<u64> = self.plan.programs.iter().map(goal).collect();
        while self.positions != goals {
            let before = self.positions.clone();
            for (thread, &goal) in goals.iter().enumerate() {
                while self.positions[thread] < goal && self.step(thread) {}
            }
            assert_ne!(self.positions, before, "the threads cannot reach {goals:?}");
        }
    }
}

#[test]
fn any_graph_of_groups_reaches_every_stop_with_each_block_freed_once() {
    let mut played = 0;
    for seed in 0..400 {
        let random = &mut Random::new(seed, 0);
        let text = random_profile(random);
        let profile = match Profile::parse(&text) {
            Ok(profile) => profile,
            Err(error) => {
                let error = error.to_string();
                assert!(error.contains("cycle of queues") || error.contains("ever replaced"), "{error}\n{text}");
                continue;
            }
        };
        let threads = random.pick(&[profile.threads(), profile.groups.len(), 23]);
        let ops = random.pick(&[1, 97, 1500]);
        let plan = &profile.plan(threads, seed, Some(Length::Ops(ops)), 0);
        assert_eq!(plan.programs.len(), threads);
        let mut model = Model {
            plan,
            positions: vec![0; threads],
            slots: plan.programs.iter().map(|program| vec![false; program.slots]).collect(),
            channels: vec![VecDeque::new(); plan.channels.len()],
            calls: 0,
        };
        model.play_to(|program| program.filled);
        model.play_to(|program| program.warm);
        let warm_up = model.calls;
        for audit in 0..plan.programs[0].audits.len() {
            if plan.programs.iter().all(|program| program.audits[audit] <= program.end) {
                model.play_to(|program| program.audits[audit]);
            }
        }
        model.play_to(|program| program.end);
        assert_eq!(model.calls - warm_up, ops, "{text}");
        model.play_to(|program| program.end + 2 * program.round_len());
        played += 1;
    }
    assert!(played > 250, "{played}");
}

#[test]
fn more_threads_keep_the_proportions_and_leave_a_lone_thread_alone() {
    let profile = Profile::parse(include_str!("../../../workloads/request-server.toml")).unwrap();
    let counts = [3, 7, 13, 25].map(|threads| profile.threads_of_groups(threads));
    assert_eq!(counts, [[1, 1, 1], [2, 4, 1], [4, 8, 1], [8, 16, 1]]);
}

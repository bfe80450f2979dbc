//! More blocks, calls and threads than a counter of 8 or 16 bits can hold.

use super::context::Context;
use super::definition::{Cadence, Scenario};
use super::need::Need;
use super::writer::Writer;
use crate::check::limits::Churn;
use crate::check::trial::{PlanTrial, Trial};
use crate::engine::ordered::{Exploration, Source};
use crate::event::Action;
use crate::workload::profile::{Length, Population, Profile};

pub(super) const BLOCKS: Scenario = Scenario {
    name: "many-blocks",
    exposes: "over 65,536 live blocks of one size, and as many uses of each path",
    needs: &[],
    cadence: Cadence::SomeRounds,
    trials: |context| vec![many_live(context, 8, 32), many_live(context, 33, 300), many_uses(context)],
};

pub(super) const THREADS: Scenario = Scenario {
    name: "many-threads",
    exposes: "hundreds of threads at once, and thousands in turn while one outlives them",
    needs: &[Need::Threads],
    cadence: Cadence::SomeRounds,
    trials: |context| vec![at_once(context), running_at_once(context), in_turn(context)],
};

/// A number of blocks that 16 bits cannot count, or else what the heap holds of blocks of `size`.
fn count(context: &mut Context, size: u64) -> u64 {
    context.random.between(66_000, 72_000).min(context.limits().total.map_or(u64::MAX, |total| total / 2 / (size + 32)))
}

fn many_live(context: &mut Context, smallest: u64, largest: u64) -> Trial {
    let mut script = Writer::default();
    let size = context.random.between(smallest, largest);
    let count = count(context, size);
    let mut names = Vec::new();
    for number in 0..count {
        names.push(script.malloc(size));
        // A count that has just wrapped around is read by the next free.
        if (65_500..65_600).contains(&number) {
            script.together([Action::malloc(size)]);
        }
    }
    let other_thread = u32::from(context.has_threads() && smallest > 8);
    script.by(other_thread).free_all(names.split_off(names.len().min(500)));
    let again = script.by(0).mallocs(count / 8, size);
    script.free_all(names.into_iter().chain(again));
    context.script(script)
}

fn many_uses(context: &mut Context) -> Trial {
    let mut script = Writer::default();
    let size = context.random.log_uniform(8, 200);
    let align = context.alignment(64);
    let medium = context.random.log_uniform(1024, 6000).min(context.limits().largest / 8).max(1);
    let bystanders = [size, size, medium, medium].map(|size| script.malloc(size));
    let uses = (context.random.between(66_000, 68_000) as f64 * context.survey.effort.max(0.25)) as u64;
    for _ in 0..uses {
        let zeroed = script.allocate(Action::calloc(size));
        let aligned = script.allocate(Action::malloc_aligned(size, align));
        script.realloc(zeroed, medium);
        script.free_all([zeroed, aligned]);
    }
    script.free_all(bystanders);
    context.script(script)
}

fn hundreds(context: &mut Context) -> u32 {
    context.random.between(270, if context.survey.effort < 1.0 { 300 } else { 530 }) as u32
}

/// Each thread frees blocks of the threads whose numbers differ from its own by a power of two.
fn at_once(context: &mut Context) -> Trial {
    let mut script = Writer::default();
    let threads = hundreds(context);
    let size = context.random.log_uniform(16, 512);
    let mut blocks: Vec<Vec<u32>> = (0..threads).map(|thread| script.by(thread).mallocs(8, size)).collect();
    for thread in 0..threads {
        for distance in [1, 64, 128, 255, 256, threads - 256, threads - 255] {
            let name = blocks[((thread + distance) % threads) as usize].pop();
            script.by(thread).free_all(name);
        }
        script.mallocs(4, size);
    }
    for thread in 0..threads {
        script.by(thread).together([Action::malloc(size); 8]);
    }
    context.script(script)
}

fn running_at_once(context: &mut Context) -> Trial {
    let usual = hundreds(context) as usize;
    let threads = context.threads(&[usual]);
    let population =
        Population { remote_free: 0.5, ..context.limits().churn(Churn { blocks: 8 * threads as u64, largest: 512 }) };
    let trial = context.profile(Profile::new(threads, Some(Length::Ops(100 * threads as u64)), population));
    Trial::Plan(PlanTrial { budget: 2 * trial.budget, ..trial })
}

/// Starts thousands of threads in turn, and holds them where that can be done: two that come to share a heap do
/// no harm while they take turns.
fn in_turn(context: &mut Context) -> Trial {
    let size = context.random.log_uniform(16, 2000).min(context.limits().largest / 64).max(1);
    let threads = (4200.0 * context.survey.effort.max(0.25)) as u64;
    if let Ok(code) = context.host.code() {
        return context.ordered(Source::Drawn(Exploration {
            seed: context.case.seed,
            slots: 16,
            calls: 10 * threads,
            lives: vec![u64::MAX, 4],
            longest_burst: 8,
            longest_preemption: 16,
            sites: code.writes.clone(),
            renewal: 64,
            ..Exploration::plain(vec![Action::malloc(size)])
        }));
    }
    let mut script = Writer::default();
    let mut kept = std::collections::VecDeque::from(script.mallocs(16, size));
    for _ in 0..threads {
        for thread in [0, 1] {
            script.by(thread).free_all(kept.pop_front());
            kept.extend(script.mallocs(1, size));
        }
        script.exit();
    }
    context.script(script)
}

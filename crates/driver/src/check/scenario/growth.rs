//! Steady live sets, each of which leaks in its own way.

use super::context::Context;
use super::definition::{Cadence, Scenario};
use super::need::Need;
use super::writer::Writer;
use crate::cell::Test;
use crate::check::limits::Churn;
use crate::check::trial::{BRIEF, Trial};
use crate::engine::ordered::Source;
use crate::event::Action;
use crate::workload::profile::{Population, Profile, Roles};

pub(super) const SMALL: Scenario = Scenario {
    name: "growth-small",
    exposes: "a leak of small blocks, through any entry point",
    needs: &[Need::Unbounded, Need::Reuse, Need::OwnProcess],
    cadence: Cadence::SomeRounds,
    trials: |context| vec![bands(context, &BANDS[..2], OWNER), churn(context, Churn { blocks: 1000, largest: 1024 })],
};

pub(super) const LARGE: Scenario = Scenario {
    name: "growth-large",
    exposes: "a leak of large blocks, through any entry point",
    needs: &[Need::Unbounded, Need::Reuse, Need::OwnProcess],
    cadence: Cadence::SomeRounds,
    trials: |context| vec![bands(context, &BANDS[2..], OWNER), churn(context, Churn { blocks: 32, largest: 1 << 19 })],
};

pub(super) const REMOTE: Scenario = Scenario {
    name: "growth-remote",
    exposes: "a leak of blocks that another thread frees",
    needs: &[Need::Unbounded, Need::Reuse, Need::OwnProcess, Need::Threads],
    cadence: Cadence::SomeRounds,
    trials: |context| vec![bands(context, &BANDS, OTHER_THREAD), queue(context), backlog(context)],
};

pub(super) const THREAD_EXITS: Scenario = Scenario {
    name: "growth-thread-exits",
    exposes: "a leak for each thread that exits, down to 100 bytes",
    needs: &[Need::Unbounded, Need::Reuse, Need::OwnProcess, Need::Threads],
    cadence: Cadence::SomeRounds,
    trials: |context| vec![exits(context)],
};

/// The thread that allocates in `bands`, and one that does not.
const OWNER: u32 = 0;
const OTHER_THREAD: u32 = 1;

/// Each band of sizes is watched by itself, since the noise of large blocks would hide a leak of small ones.
const BANDS: [(u64, u64); 6] =
    [(8, 512), (512, 8 << 10), (8 << 10, 128 << 10), (128 << 10, 1 << 20), (1 << 20, 8 << 20), (8 << 20, 64 << 20)];

/// Every size of each band through every entry point. `freeing_thread` frees what `OWNER` allocates.
fn bands(context: &mut Context, bands: &[(u64, u64)], freeing_thread: u32) -> Trial {
    let mut sources = Vec::new();
    for &(smallest, largest) in bands {
        let mut script = Writer::default();
        let is_large = smallest >= 128 << 10;
        for size in context.sizes(smallest, largest, if is_large { 2 } else { 8 }) {
            let wide = 1 << context.random.between(12, 16);
            let others = [
                context.plain_requests(size),
                context.aligned_requests(size, 64),
                context.aligned_requests(size, wide),
            ]
            .concat();
            // Zeroing or copying a large block takes as long as a thousand other calls.
            let is_quick =
                |request: &Action| size < 1 << 20 || request.function() != Some(crate::call::Function::CALLOC);
            let share = if is_large { 0.2 } else { 0.5 };
            let chosen = others.into_iter().filter(|request| is_quick(request) && context.random.chance(share));
            let requests: Vec<Action> = std::iter::once(Action::malloc(size)).chain(chosen).collect();
            let mut names: Vec<u32> = requests.into_iter().map(|request| script.by(OWNER).allocate(request)).collect();
            let grown = script.malloc(context.random.log_uniform(8, size.clamp(9, 64 << 10)));
            let shrunk = script.malloc(size);
            script.realloc(grown, size);
            script.by(freeing_thread).realloc(shrunk, context.random.log_uniform(1, size.min(64 << 10)));
            names.extend([grown, shrunk]);
            for name in names {
                script.on(name, if context.random.chance(0.3) { Action::FREE_SIZED } else { Action::FREE });
            }
        }
        if !script.events.is_empty() {
            sources.push(Source::Script(script.events));
        }
    }
    Trial::Growth { sources, growth_limits: context.growth_limits() }
}

/// Random sizes in a random order, whose holes a heap must join or use again.
fn churn(context: &mut Context, churn: Churn) -> Trial {
    let limits = context.limits();
    let test = Test::Growth(context.growth_limits());
    let alignments = limits.alignments([64]);
    let every_call = Population { calloc: 0.1, realloc: 0.2, burst: 8, alignments, ..limits.churn(churn) };
    context.profile(Profile::new(1, None, every_call)).endless(test, BRIEF)
}

fn queue(context: &mut Context) -> Trial {
    let population = context.limits().churn(Churn { blocks: 1000, largest: 4096 });
    let queue = Profile::new(2, None, population).with_roles(Roles::ProducerConsumer);
    let test = Test::Growth(context.growth_limits());
    context.profile(queue).endless(test, BRIEF)
}

/// More remote frees than 16 bits can count wait for their owner.
fn backlog(context: &mut Context) -> Trial {
    let mut script = Writer::default();
    let names = script.mallocs(context.random.between(66_000, 68_000), context.random.between(48, 128));
    script.by(1).free_all(names);
    let sources = if context.survey.effort >= 0.5 { vec![Source::Script(script.events)] } else { Vec::new() };
    Trial::Growth { sources, growth_limits: context.growth_limits() }
}

fn exits(context: &mut Context) -> Trial {
    let sizes = [context.random.between(16, 100), context.random.between(200, 1000)];
    // Threads that live in each way, one after another.
    let mut lives = Writer::default();
    for life in 0..6 {
        let given = sizes.map(|size| lives.by(0).malloc(size));
        lives.by(1);
        match life {
            0 => lives.free_all(given),
            1 => lives.together([Action::malloc(sizes[0])]),
            2 => lives.together(sizes.repeat(40).into_iter().map(Action::malloc)),
            3 => {
                let left = lives.malloc(sizes[1]);
                lives.by(1).exit();
                lives.by(0).free_all([left]);
            }
            _ => {
                let kept = lives.malloc(sizes[0]);
                lives.on(0, Action::Destructor(if life == 4 { 0 } else { 2 }));
                lives.free_all([kept]);
                lives.together([Action::malloc(sizes[1])]);
            }
        }
        if life != 3 {
            lives.by(1).exit();
        }
        if life != 0 {
            lives.by(0).free_all(given);
        }
    }
    let mut wave = Writer::default();
    let names: Vec<u32> = (1..=64).flat_map(|thread| sizes.map(|size| wave.by(thread).malloc(size))).collect();
    for (thread, pair) in (1..).zip(names.chunks(2)) {
        wave.by(thread).free_all([pair[0]]);
        wave.exit();
        wave.by(0).free_all([pair[1]]);
    }
    Trial::Growth {
        sources: vec![Source::Script(lives.events), Source::Script(wave.events)],
        growth_limits: context.growth_limits(),
    }
}

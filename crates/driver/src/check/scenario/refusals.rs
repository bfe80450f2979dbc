//! A system that says no: at start-up, in a thread's first call, and as the heap grows and shrinks.

use super::context::Context;
use super::definition::{Cadence, Scenario};
use super::need::Need;
use super::writer::Writer;
use crate::check::trial::Trial;
use crate::event::Action;

pub(super) const SCENARIO: Scenario = Scenario {
    name: "system-refuses",
    exposes: "a failed mmap, mremap, brk, mprotect or madvise that is mishandled",
    needs: &[Need::Unbounded, Need::OwnProcess],
    cadence: Cadence::SomeRounds,
    trials,
};

fn trials(context: &mut Context) -> Vec<Trial> {
    let mut scripts = vec![(start_up(context), 12.0), (growth(context), 50.0)];
    if context.has_threads() {
        scripts.push((first_calls(context), 20.0));
    }
    let trial = |(script, most): (Writer, f64)| Trial::InjectedFailures {
        events: script.events,
        seed: context.random.below(u64::MAX),
        most: (most * context.survey.effort.max(0.3)) as usize,
    };
    scripts.into_iter().map(trial).collect()
}

/// What follows a refusal shows whether the allocator has recovered.
fn ordinary_use(script: &mut Writer) {
    script.together([16, 100, 3000, 70_000, 1 << 20].map(Action::malloc));
}

fn start_up(context: &mut Context) -> Writer {
    let mut script = Writer::default();
    script.malloc(context.random.log_uniform(1, 1000));
    ordinary_use(&mut script);
    ordinary_use(&mut script);
    script
}

fn first_calls(context: &mut Context) -> Writer {
    let mut script = Writer::default();
    for thread in 0..6 {
        let size = context.random.log_uniform(1, 1000);
        let foreign = script.by(0).malloc(size);
        let firsts = [Action::malloc(size), Action::FREE, Action::calloc(size), Action::realloc(2000)];
        match firsts[thread as usize % firsts.len()] {
            first if first.allocates() => {
                script.by(thread + 1).allocate(first);
            }
            first => script.by(thread + 1).on(foreign, first),
        }
        ordinary_use(&mut script);
        if thread % 3 == 2 {
            script.exit();
        }
    }
    script
}

/// Each band of sizes grows the heap, gives its memory back, and gets it again zeroed.
fn growth(context: &mut Context) -> Writer {
    let mut script = Writer::default();
    for (from, to, bytes) in [
        (256, 2048, 1 << 19),
        (16 << 10, 48 << 10, 10 << 20),
        (100 << 10, 512 << 10, 6 << 20),
        (2 << 20, 8 << 20, 36 << 20),
    ] {
        let size = context.random.log_uniform(from, to);
        let names = script.mallocs(bytes / size, size);
        script.free_all(names);
        script.together((0..bytes.min(10 << 20) / size).map(|_| Action::calloc(size)));
    }
    let name = script.malloc(300_000);
    for size in [3 << 20, 40 << 20, 1 << 20] {
        script.realloc(name, size);
        script.realloc(name, size - 5000);
        script.together([Action::malloc(size), Action::malloc_aligned(size / 4, context.alignment(1 << 20))]);
    }
    script.free_all([name]);
    ordinary_use(&mut script);
    script
}

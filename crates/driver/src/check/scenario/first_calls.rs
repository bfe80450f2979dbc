//! Each kind of call as the first in a process, and as the first in a thread.

use super::context::Context;
use super::definition::{Cadence, Scenario};
use super::writer::Writer;
use crate::call::Symbol;
use crate::check::trial::Trial;
use crate::event::Action;

pub(super) const SCENARIO: Scenario = Scenario {
    name: "first-calls",
    exposes: "a path that skips the set-up of the process or the thread",
    needs: &[],
    cadence: Cadence::SomeRounds,
    trials,
};

fn trials(context: &mut Context) -> Vec<Trial> {
    let largest = context.limits().largest / 4;
    let bands = [(1, 128), (1024, 32 << 10), (100 << 10, 1 << 20), (5 << 20, 40 << 20)];
    let sizes = bands.map(|(from, to)| context.random.log_uniform(from, to).min(largest).max(1));
    let mut trials = Vec::new();
    let mut threaded = Writer::default();
    for size in sizes {
        let wide = context.random.pick(&[4096, 1 << 16, 1 << 21]);
        let mut requests = [context.plain_requests(size), context.aligned_requests(size, 64)].concat();
        requests.push(Action::malloc_aligned(size, context.alignment(wide)));
        for request in requests {
            // The operators lead to the same few paths, and a process for each would take long.
            if !request.is_operator() || context.random.chance(0.2) {
                let mut script = Writer::default();
                let first = script.allocate(request);
                if !request.is_operator() && context.random.chance(0.3) {
                    script.realloc(first, size + size / 2);
                }
                script.free_all([first]);
                script.together([Action::malloc(24), request]);
                trials.push(context.script(script));
            }
            threaded.by(1).together([request]);
            threaded.exit();
        }
        let mut uses =
            vec![Action::FREE, Action::FREE_SIZED, Action::realloc(size / 2 + 1), Action::realloc(3 * size + 40)];
        if context.defines(Symbol::USABLE_SIZE) {
            uses.push(Action::USABLE);
        }
        for first in uses {
            let name = threaded.by(0).malloc(size);
            threaded.by(1).on(name, first);
            threaded.exit();
            threaded.by(0);
            if !first.frees() {
                threaded.free_all([name]);
            }
        }
    }
    if context.has_threads() {
        trials.push(context.script(threaded));
    }
    trials
}

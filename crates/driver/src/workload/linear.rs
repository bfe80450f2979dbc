//! From a plan back to operations in one order.

use std::collections::VecDeque;
use std::ops::ControlFlow;

use crate::event::{Action, Event};
use crate::plan::cursor::Cursor;
use crate::plan::{Kind, Plan};

/// Plays the threads in turn, an op each, as far as `limit` says for each, and passes on what they do.
/// Every block gets a name of its own, and every thread a number of its own.
pub(crate) fn linearise<B>(
    plan: &Plan,
    limit: impl Fn(&crate::plan::ThreadProgram) -> u64,
    mut emit: impl FnMut(Event) -> ControlFlow<B>,
) -> ControlFlow<B> {
    let mut cursors: Vec<_> = plan.programs.iter().map(Cursor::new).collect();
    let mut slots: Vec<Vec<u32>> = plan.programs.iter().map(|program| vec![0; program.slots]).collect();
    let mut channels = vec![VecDeque::new(); plan.channels.len()];
    let mut threads: Vec<u32> = (0..plan.programs.len() as u32).collect();
    let (mut next_thread, mut next_name, mut moved) = (threads.len() as u32, 0, true);
    while std::mem::take(&mut moved) {
        for (index, program) in plan.programs.iter().enumerate() {
            let Some(&op) = cursors[index].peek(limit(program)).first() else { continue };
            let must_wait = match op.kind {
                Kind::Take => channels[program.incoming[op.size as usize]].is_empty(),
                Kind::Give => {
                    let channel = program.outgoing[op.size as usize];
                    channels[channel].len() >= plan.channels[channel]
                }
                _ => false,
            };
            if must_wait {
                continue;
            }
            moved = true;
            cursors[index].advance(1);
            let (thread, name) = (threads[index], &mut slots[index][op.slot as usize]);
            match (op.kind, op.call(&plan.products).map(Action::Call)) {
                (Kind::Give, _) => channels[program.outgoing[op.size as usize]].push_back(*name),
                (Kind::Take, _) => *name = channels[program.incoming[op.size as usize]].pop_front().unwrap_or(0),
                (_, Some(action)) => {
                    if action.allocates() {
                        (*name, next_name) = (next_name, next_name + 1);
                    }
                    emit(Event { thread, name: *name, action })?;
                }
                (_, None) => {}
            }
            let age = cursors[index].position().saturating_sub(program.filled);
            if op.kind == Kind::Respawn
                || program.turnover.is_some_and(|turnover| age > 0 && age.is_multiple_of(turnover))
            {
                emit(Event { thread, name: 0, action: Action::Exit })?;
                (threads[index], next_thread) = (next_thread, next_thread + 1);
            }
        }
    }
    ControlFlow::Continue(())
}

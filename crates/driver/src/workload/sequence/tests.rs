//! Epochs under the most unfair schedules: each thread in turn runs for as long as it can.

use std::collections::VecDeque;

use super::Sequence;
use super::builder::SequenceBuilder;
use crate::event::{Action, Event};
use crate::plan::{Kind, Plan};
use crate::random::Random;

fn sequence(events: impl IntoIterator<Item = Event>) -> Sequence {
    let mut builder = SequenceBuilder::for_a_trace();
    assert!(events.into_iter().all(|event| builder.push(event).is_ok()));
    builder.finish().unwrap()
}

/// Threads that run in slices, free each other's blocks, and exit now and then.
fn random_trace(random: &mut Random) -> Vec<Event> {
    let (threads, slice) = (random.between(2, 9), random.pick(&[1, 30, 3000]));
    let (most_live, largest) = (random.pick(&[20, 3000]), random.pick(&[64, 100_000]));
    let (mut events, mut live, mut thread) = (Vec::new(), VecDeque::new(), 0);
    for name in 0..8000 {
        if name % slice == 0 {
            thread = random.below(threads) as u32 + u32::from(name == slice);
        }
        let (name, action) = match random.below(most_live) < live.len() as u64 {
            true if random.chance(0.002) => (0, Action::Exit),
            true if random.chance(0.1) => (live[0], Action::realloc(random.log_uniform(1, largest))),
            true => (live.pop_front().unwrap(), Action::FREE),
            false => {
                live.push_back(name);
                (name, Action::malloc(random.log_uniform(1, largest)))
            }
        };
        events.push(Event { thread, name, action });
    }
    events
}

/// Plays a round by the rules of gates and channels, and returns the peak of live bytes.
fn play(plan: &Plan, random: &mut Random) -> u64 {
    let epochs = plan.epochs.as_ref().unwrap();
    let mut slots: Vec<Vec<u64>> = plan.programs.iter().map(|program| vec![0; program.slots]).collect();
    let mut channels = vec![VecDeque::new(); plan.channels.len()];
    let (mut positions, mut next_parts) = (vec![0; slots.len()], vec![0; slots.len()]);
    let (mut parts_played, mut live, mut peak, mut has_moved) = (0, 0, 0, true);
    while std::mem::take(&mut has_moved) {
        let first = random.below(slots.len() as u64) as usize;
        for thread in (first..slots.len()).chain(0..first) {
            let program = &plan.programs[thread];
            while let Some(op) = program.ops.get(positions[thread] as usize) {
                let part = epochs.parts[thread].get(next_parts[thread]);
                let is_shut = part.is_some_and(|part| {
                    part.ops.start == positions[thread] && parts_played < epochs.list[part.epoch as usize].parts.start
                });
                let slot = &mut slots[thread][op.slot as usize];
                match op.kind {
                    _ if is_shut => break,
                    Kind::Give => {
                        let channel = program.outgoing[op.size as usize];
                        if channels[channel].len() == plan.channels[channel] {
                            break;
                        }
                        channels[channel].push_back(std::mem::take(slot));
                    }
                    Kind::Take => {
                        let Some(size) = channels[program.incoming[op.size as usize]].pop_front() else { break };
                        *slot = size;
                    }
                    Kind::Respawn => {}
                    _ => live = live + op.size - std::mem::replace(slot, op.size),
                }
                (positions[thread], peak, has_moved) = (positions[thread] + 1, peak.max(live), true);
                if part.is_some_and(|part| part.ops.end == positions[thread]) {
                    next_parts[thread] += 1;
                    parts_played += 1;
                }
            }
        }
    }
    assert_eq!((parts_played as usize, live), (epochs.owners.len(), 0), "the threads are deadlocked");
    peak
}

#[test]
fn no_schedule_deadlocks_or_strays_from_the_peak() {
    for seed in 0..60 {
        let random = &mut Random::new(seed, 0);
        let Sequence { once, peak_bytes, .. } = sequence(random_trace(random));
        if once.programs.len() == 1 {
            continue;
        }
        let allowed = peak_bytes..=peak_bytes + (peak_bytes / 8).max(4096);
        let peak = play(&once, random);
        assert!(allowed.contains(&peak), "seed {seed}: {peak} is not in {allowed:?}");
    }
}

/// Four threads that take turns to allocate a block and free it.
fn turns(size: u64, count: u32) -> Sequence {
    let turn =
        |number| [Action::malloc(size), Action::FREE].map(|action| Event { thread: number % 4, name: 0, action });
    sequence((0..count).flat_map(turn))
}

#[test]
fn threads_that_cannot_change_the_shape_run_side_by_side_for_long() {
    let epochs = turns(64, 100_000).once.epochs.unwrap();
    // There is an epoch up to the first peak, and then one for every 16,384 calls of each thread.
    assert_eq!((epochs.list.len(), epochs.owners.len()), (5, 17));
}

#[test]
fn a_trace_that_needs_a_wait_at_every_call_gets_fewer() {
    let parts = turns(4000, 100_000).once.epochs.unwrap().owners.len();
    assert!((10_000..20_000).contains(&parts), "{parts}");
}

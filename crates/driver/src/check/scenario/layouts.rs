//! Tiny odd sizes and small alignments, through every way to resize, and a heap's own operations among them.

use super::context::Context;
use super::definition::{Cadence, Scenario};
use super::need::Need;
use super::regions;
use super::writer::Writer;
use crate::call::Function;
use crate::check::trial::Trial;
use crate::engine::ordered::Source;
use crate::event::{Action, Event, Hook};
use crate::random::Random;

pub(super) const SCENARIO: Scenario = Scenario {
    name: "layouts",
    exposes: "tiny odd sizes, changes of alignment, and the length that is returned",
    needs: &[Need::Rust],
    cadence: Cadence::EveryRound(12),
    trials: |context| {
        let script = script(context);
        vec![context.script(script)]
    },
};

pub(super) const HOOKS: Scenario = Scenario {
    name: "hooks",
    exposes: "an extension, a reset or an operation of the user's, between other calls",
    needs: &[Need::Hooks],
    cadence: Cadence::EveryRound(48),
    trials: hooks,
};

const RESIZE: Function = Function::named("resize");
const RESIZE_ZEROED: Function = Function::named("resize_zeroed");

fn script(context: &mut Context) -> Writer {
    let largest = context.random.pick(&[4, 12, 40, 40, 300, 5000]).min(context.limits().largest / 4).max(1);
    let widest = context.random.pick(&[0, 0, 3, 4, 6, 12]);
    let alignments: Vec<_> = (0..=widest).map(|power| context.alignment(1 << power)).collect();
    let realigns = context.host.allocator.capabilities.realigns;
    let random = &mut context.random;
    let (mut script, mut live) = (Writer::default(), Vec::new());
    for _ in 0..random.log_uniform(20, 600) {
        let size = random.between(u64::from(!realigns), largest);
        let align = random.pick(&alignments);
        // Arenas and stacks treat their latest block in a way of its own.
        let place = live
            .len()
            .checked_sub(1)
            .map(|last| if random.chance(0.6) { last } else { random.between(0, last as u64) as usize });
        match (random.below(10), place) {
            (0..=3, Some(place)) if realigns => {
                let (name, old_align) = live[place];
                live[place].1 = if random.chance(0.5) { old_align } else { align };
                let function = if random.chance(0.4) { RESIZE_ZEROED } else { RESIZE };
                script.on(name, Action::request(function, size, live[place].1));
            }
            (0..=2, Some(place)) => script.realloc(live[place].0, size),
            (4, Some(place)) if realigns => script.on(live[place].0, Action::USABLE),
            (5..=6, Some(place)) => {
                script.on(
                    live.remove(place).0,
                    if realigns && random.chance(0.5) { Action::FREE_SIZED } else { Action::FREE },
                );
            }
            (7, _) => live.push((script.allocate(Action::request(Function::CALLOC, size, align)), align)),
            _ => live.push((script.allocate(Action::malloc_aligned(size, align)), align)),
        }
    }
    script
}

fn drawn(hook: Hook, random: &mut Random) -> Hook {
    match hook {
        Hook::Extend(_) if random.chance(0.5) => Hook::Extend(random.between(1, 40)),
        Hook::Extend(_) => Hook::Extend(random.log_uniform(1, 16 << 10)),
        Hook::Operation { index, .. } => {
            let bits = random.between(1, 63);
            Hook::Operation { index, number: random.below(1 << bits) }
        }
        Hook::Reset => hook,
    }
}

fn hooks(context: &mut Context) -> Vec<Trial> {
    let capabilities = &context.host.allocator.capabilities;
    let (heap_size, calls) = if capabilities.placement.is_some() && context.random.chance(0.8) {
        let size = regions::size_near(context, 256, 128 << 10);
        (size, regions::script(context, size))
    } else {
        (context.heap_size(), script(context))
    };
    let share = context.random.pick(&[0.01, 0.05, 0.2]);
    let random = &mut context.random;
    let mut events = Vec::new();
    for event in calls.events {
        let hook = random.pick(&capabilities.hooks);
        // Frequent resets would keep the heap from filling.
        if random.chance(if hook == Hook::Reset { share / 4.0 } else { share }) {
            events.push(Event { action: Action::Hook(drawn(hook, random)), ..event });
        }
        events.push(event);
    }
    vec![Trial::Ordered { source: Source::Script(events), heap_size }]
}

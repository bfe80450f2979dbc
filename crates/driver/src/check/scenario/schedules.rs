//! Tiny plans in which threads are preempted at instructions inside the allocator.
//!
//! Sites are drawn from the code and not from the running time, so a rare slow path gets as much
//! attention as the fast one.

use super::context::Context;
use super::definition::{Cadence, Scenario};
use super::need::Need;
use crate::check::trial::Trial;
use crate::engine::ordered::{Exploration, Ownership, Source, StablePhase};
use crate::event::Action;

pub(super) const SCENARIO: Scenario = Scenario {
    name: "schedules",
    exposes: "races, by holding a thread inside the allocator while others go on",
    needs: &[Need::Threads, Need::Breakpoints],
    cadence: Cadence::EveryRound(560),
    trials: |context| {
        let exploration = match context.random.below(100) {
            0..2 => fills_and_drains(context),
            2..14 => turnover(context),
            14..26 => aba(context),
            _ => exploration(context),
        };
        vec![context.ordered(Source::Drawn(exploration))]
    },
};

pub(super) const LOST_BLOCKS: Scenario = Scenario {
    name: "growth-races",
    exposes: "a race that only loses freed memory",
    needs: &[Need::Unbounded, Need::Reuse, Need::Threads, Need::Breakpoints],
    cadence: Cadence::SomeRounds,
    trials: lost_blocks,
};

fn requests(context: &mut Context) -> Vec<Action> {
    let largest = (context.limits().largest / 8).max(1);
    let (from, to) = context.random.pick(&[
        (8, 256),
        (8, 4096),
        (512, 16 << 10),
        (4096, 64 << 10),
        (16 << 10, 64 << 10),
        (32 << 10, 4 << 20),
    ]);
    let mut requests = Vec::new();
    for _ in 0..context.random.pick(&[1, 1, 2, 3]) {
        let size = context.random.log_uniform(from, to).min(largest);
        requests.extend([Action::malloc(size); 3]);
        match context.random.below(12) {
            0 if size < 64 << 10 => requests.push(Action::calloc(size)),
            1 if size < 64 << 10 => requests.push(Action::realloc((size + size / 2).min(largest))),
            2 => {
                requests.push(Action::malloc_aligned(size, context.alignment(context.random.clone().pick(&[64, 4096]))))
            }
            _ => {}
        }
    }
    requests
}

pub(super) fn exploration(context: &mut Context) -> Exploration {
    let requests = requests(context);
    let size = requests.iter().filter_map(|request| request.size()).max().unwrap_or(1);
    let room = context.limits().room_for_explorations();
    let random = &mut context.random;
    let lives = random.pick(&[
        &[u64::MAX][..],
        &[u64::MAX],
        &[u64::MAX],
        &[u64::MAX],
        &[2000, 200],
        &[u64::MAX, 20, 6],
        &[200, 60],
        &[20, 20, 4],
        &[6, 3],
    ]);
    let is_brief = lives.iter().any(|&life| life <= 40);
    let calls = if is_brief || size > 128 << 10 { random.log_uniform(100, 600) } else { random.log_uniform(400, 4000) };
    let most_slots = random.pick(&[16, 128, 2048]).min(calls / 2).min(room / size).max(4);
    let mut exploration = Exploration {
        seed: random.below(u64::MAX),
        threads: random.pick(if is_brief { &[3, 4, 5, 6] } else { &[2, 2, 2, 3, 4] }),
        slots: random.log_uniform(4, most_slots) as usize,
        calls,
        lives: lives.to_vec(),
        late_calls: random.chance(0.15),
        ownership: random.pick(&[
            Ownership::Shared,
            Ownership::Shared,
            Ownership::Shared,
            Ownership::Local,
            Ownership::Producer,
        ]),
        longest_burst: random.pick(&[4, 32, 256, 1024]),
        longest_preemption: random.pick(&[16, 128, 1024]),
        sweeps: random.pick(&[0.0, 0.2, 0.5, 0.8]),
        renewal: random.log_uniform(4, 256),
        loads: random.chance(0.1) && context.survey.can_be_loaded,
        ..Exploration::plain(requests)
    };
    // The sites are drawn last, so that a variation of the other draws leaves them alone.
    let share = 1.0 / random.log_uniform(3, 96) as f64;
    if let Ok(code) = context.host.code() {
        exploration.sites = code.sites.iter().copied().filter(|_| random.chance(share)).collect();
        let focus = context.case.focus.iter().flat_map(|&block| code.sites_in_block(block));
        let share = (16.0 / context.case.focus.len() as f64).min(0.5);
        exploration.sites.extend(focus.filter(|_| random.chance(share)));
        // Most windows end at a compare-and-swap, or open just after one or after an unlock.
        let share = random.pick(&[0.0, 0.1, 0.3, 0.6]);
        let following = random.pick(&[0, 2, 5, 5]);
        let near = code.synchronising.iter().flat_map(|&site| code.sites_from(site, following));
        exploration.sites.extend(near.filter(|_| random.chance(share)));
        exploration.sites.sort_unstable();
        exploration.sites.dedup();
    }
    exploration
}

/// Threads that live for a call or two, so that many start and exit during one preemption.
fn turnover(context: &mut Context) -> Exploration {
    let usual = exploration(context);
    let size = context.random.log_uniform(16, 2048).min((context.limits().largest / 64).max(1));
    let exchanges = context.host.code().map(|code| code.exchanges.clone()).unwrap_or_default();
    let (sites, writes) = match context.host.code() {
        Ok(code) => {
            let following = context.random.pick(&[0, 0, 3]);
            let near = code.synchronising.iter().flat_map(|&site| code.sites_from(site, following));
            let sites: std::collections::BTreeSet<u32> = near.filter(|_| context.random.chance(0.4)).collect();
            (sites.into_iter().collect(), code.writes.clone())
        }
        Err(_) => Default::default(),
    };
    Exploration {
        threads: context.random.pick(&[5, 6, 8]),
        slots: 16,
        calls: 400,
        requests: vec![Action::malloc(size)],
        lives: vec![context.random.pick(&[1, 2, 3])],
        late_calls: false,
        ownership: Ownership::Local,
        longest_burst: 3,
        longest_preemption: 48,
        sweeps: 0.0,
        sites,
        exchanges,
        renewal: 6,
        loads: false,
        stable_phase: Some(StablePhase { calls: context.random.pick(&[50, 100]), sites: writes }),
        ..usual
    }
}

/// A few compare-and-swaps, at each of which a thread waits for its word to change and come back.
fn aba(context: &mut Context) -> Exploration {
    let usual = exploration(context);
    let all = context.host.code().map(|code| code.exchanges.clone()).unwrap_or_default();
    if all.is_empty() {
        return usual;
    }
    let random = &mut context.random;
    let sure = all[usual.seed as usize % all.len()];
    let exchanges: Vec<_> = all.into_iter().filter(|&exchange| exchange == sure || random.chance(0.25)).collect();
    // A list of pages or spans moves only every so many blocks, so few of them keep it short and busy.
    let slots = usual.slots.min(random.pick(&[16, 32, 128]));
    Exploration {
        threads: usual.threads.max(3),
        slots,
        calls: usual.calls.min(1500),
        longest_burst: slots as u64,
        longest_preemption: random.pick(&[64, 256]),
        sites: exchanges.iter().map(|exchange| exchange.site).collect(),
        exchanges,
        renewal: 4,
        ..usual
    }
}

/// Megabytes of blocks come and go, and a thread is preempted once at each site.
fn fills_and_drains(context: &mut Context) -> Exploration {
    let usual = exploration(context);
    let limits = context.limits();
    let synchronising = context.host.code().map(|code| code.synchronising.clone()).unwrap_or_default();
    let random = &mut context.random;
    let size = random.log_uniform(16 << 10, 128 << 10).min((limits.largest / 64).max(1));
    let bytes = random.between(12 << 20, 24 << 20).min(limits.total.map_or(u64::MAX, |total| total / 4));
    let slots = (bytes / size).clamp(4, 1024);
    Exploration {
        threads: 2,
        slots: slots as usize,
        calls: 3 * slots,
        requests: vec![Action::malloc(size)],
        lives: vec![u64::MAX],
        ownership: Ownership::Local,
        sites: synchronising.into_iter().filter(|_| random.chance(0.3)).collect(),
        fills_and_drains: true,
        renewal: u64::MAX,
        ..usual
    }
}

/// One thread allocates and the others free. A store that overwrites another thread's is what loses a block.
fn lost_blocks(context: &mut Context) -> Vec<Trial> {
    let Ok(code) = context.host.code() else { return Vec::new() };
    let random = &mut context.random;
    let mut steady = |largest: u64, ownership| {
        let seed = random.below(u64::MAX);
        let size = random.between(largest / 2, largest);
        let plain = Exploration::plain(vec![Action::malloc(size)]);
        Source::Drawn(Exploration { seed, ownership, sites: code.writes.clone(), ..plain })
    };
    let sources =
        vec![steady(1024, Ownership::Producer), steady(8192, Ownership::Producer), steady(4096, Ownership::Shared)];
    vec![Trial::Growth { sources, growth_limits: context.growth_limits() }]
}

//! What the harness costs with no allocator in it.

use std::time::{Duration, Instant};

use crate::engine::Maker;
use crate::engine::passes::Pass;
use crate::plan::{Plan, Touch};
use crate::results::Harness;
use crate::settings::Settings;
use crate::statistics::median;
use crate::subject::null::NoAllocator;
use crate::system::clock::Clock;
use crate::workload::profile::{Length, Live, Population, Profile, Sizes};

/// The ops per second at which `plan` plays by itself.
pub(super) fn bare_loop(settings: &Settings, plan: &Plan, budget: Duration) -> Option<f64> {
    // The loop has no slow changes that a long pass could show.
    let duration = plan.duration.map(|duration| duration.min(Duration::from_millis(250)));
    // There is no memory behind its blocks.
    let plan = &Plan { touch: Touch::FIRST_BYTE, groups: Vec::new(), is_steady: false, duration, ..plan.clone() };
    let pass = settings.isolation().run(crate::system::crash_report::Played::Nothing, |link| {
        let factory = &Maker(Box::new(|_| Ok(NoAllocator)));
        Pass { link, plan, factory, heap_size: 0, budget, memory_limit: settings.memory_limit }.throughput()
    });
    pass.ok().map(|pass| pass.ops_per_second())
}

pub(super) fn measure(settings: &Settings) -> Harness {
    let (clock_cost_ns, clock_step_ns) = Clock::get().cost_and_step();
    let churn = Population::new(Live::Blocks(10_000), Sizes::Uniform { min: 16, max: 128 });
    let plan = Profile::new(1, Some(Length::Ops(2_000_000)), churn).plan(1, 1, None, 0);
    let rate = median((0..3).filter_map(|_| bare_loop(settings, &plan, Duration::from_millis(20))));
    Harness { clock_cost_ns, clock_step_ns, loop_cost_ns: rate.map_or(0.0, |rate| 1e9 / rate) }
}

/// How long a step of some fixed work takes now, which tells how fast the machine is running.
///
/// Like an allocator, it is loads, stores and short arithmetic with little to wait for, so it slows
/// as one does when the core's other hardware thread is busy. It must never change: results of
/// different releases are compared through it.
pub(super) fn reference_nanos() -> f64 {
    const STEPS: u32 = 100_000;
    let mut table = [0u32; 4096];
    let mut burst = || {
        let started = Instant::now();
        for step in 0..STEPS {
            let mixed = step.wrapping_mul(0x9e37_79b9);
            let (one, other) = ((mixed >> 20) as usize, (mixed >> 7) as usize % table.len());
            table[one] = std::hint::black_box(table[other] ^ mixed).rotate_left(5).wrapping_add(table[one]);
        }
        started.elapsed().as_nanos() as f64 / f64::from(STEPS)
    };
    median([(); 5].map(|()| burst())).unwrap_or(0.0)
}

//! The gate on simulated passes, with its own schedule and its own rule for stopping.

use std::time::Duration;

use heapquake_driver::Results;
use heapquake_driver::internal::{NextPair, OwnTime, Pairs};
use serde_json::json;

use super::changes::Outcome;
use super::paired::Gate;
use super::{schedule, stored};
use crate::simulation::{Machine, cell, share};

const CALL_SECONDS: f64 = 20e-9;

/// How the new allocator differs from the old.
#[derive(Clone, Copy)]
struct Truth {
    steady_time: f64,
    /// The length of its stalls, which add a ninth to its time, and whether they come at random.
    stalls: Option<(f64, bool)>,
}

fn results(runs: &[heapquake_driver::Run]) -> Results {
    serde_json::from_value(json!({"format": 1, "runs": runs})).unwrap()
}

fn pair(machine: &mut Machine, truth: Truth, ops: u64) -> [OwnTime; 2] {
    let ops = ops.max(40_000);
    let seconds = ops as f64 * CALL_SECONDS;
    let mut pair = machine.round([seconds, seconds * truth.steady_time]).map(|steady_seconds| {
        // A hypervisor can hold a thread up without the kernel knowing.
        let unexplained = if machine.unit() < steady_seconds / 4.0 { 0.03 * machine.unit() } else { 0.0 };
        OwnTime { ops, failed: 0, steady_seconds, seconds: steady_seconds + unexplained, ops_to_see_stalls: ops / 2 }
    });
    if let Some((length, come_at_random)) = truth.stalls {
        let spacing = 9.0 * length;
        let mut played = 0.0;
        loop {
            played += if come_at_random { -spacing * (1.0 - machine.unit()).ln() } else { spacing };
            if played > seconds {
                break;
            }
            pair[1].seconds += length;
        }
        pair[1].ops_to_see_stalls = ops.min((2.2 * spacing / CALL_SECONDS) as u64);
    }
    pair
}

fn verdict(machine: &mut Machine, truth: Truth, duration: Duration) -> Outcome {
    let gate = Gate::new(&results(&[]), 1, 0.05);
    let runs = ["old", "new"].map(|name| cell(name, &[1.0]));
    let (short, long, latencies) = Default::default();
    let mut all = [Pairs { runs, can_go_on: true, short, long, latencies, next: NextPair::Rest }];
    let mut elapsed = Duration::ZERO;
    loop {
        schedule::choose(gate, &mut all, elapsed, duration);
        let (times, ops) = match all[0].next {
            NextPair::Rest => return gate.compare(&all).verdict,
            NextPair::Short(ops) | NextPair::ShortWithLatency(ops) => (&mut all[0].short, ops),
            NextPair::Long(ops) => (&mut all[0].long, ops),
        };
        let [old, new] = pair(machine, truth, ops);
        times.push([old, new]);
        elapsed += Duration::from_secs_f64(old.seconds + new.seconds + 0.05);
    }
}

fn share_with(outcome: Outcome, truth: Truth, millis: u64) -> f64 {
    share(50, |machine| verdict(machine, truth, Duration::from_millis(millis)) == outcome)
}

#[test]
fn few_verdicts_are_wrong_however_soon_the_time_is_up() {
    for millis in [1, 100, 300, 1000, 4000] {
        let false_alarms = share_with(Outcome::Regression, Truth { steady_time: 1.0, stalls: None }, millis);
        let missed = share_with(Outcome::NoRegression, Truth { steady_time: 1.08, stalls: None }, millis);
        println!("gate, {millis} ms: {false_alarms:.2} false alarms, {missed:.2} missed");
        assert!(false_alarms < 0.05 && missed < 0.05, "{false_alarms} and {missed} in {millis} ms");
    }
}

#[test]
fn the_gate_calls_a_slowdown_and_stalls_of_any_length() {
    let stalling =
        [(0.001, false), (0.05, false), (0.01, true)].map(|stalls| Truth { steady_time: 1.0, stalls: Some(stalls) });
    for truth in [Truth { steady_time: 1.3, stalls: None }].into_iter().chain(stalling) {
        let called = share_with(Outcome::Regression, truth, 27_000);
        println!("gate, {} and {:?}: {called:.2} called", truth.steady_time, truth.stalls);
        assert!(called >= 0.9, "{called} for {:?}", truth.stalls);
    }
}

#[test]
fn few_verdicts_on_stored_results_are_wrong() {
    let verdict = |machine: &mut Machine, slowdown: f64, repeats: usize| {
        let [base, new] = [10.0, 10.0 * slowdown].map(|nanos| {
            // The machine drifts on between the two runs.
            (0..100).for_each(|_| _ = machine.measure(1.0));
            let rounds: Vec<[f64; 2]> = (0..repeats).map(|_| machine.round([nanos, 1.0])).collect();
            let mut run = cell("a", &rounds.iter().map(|round| round[0]).collect::<Vec<_>>());
            run.repeats.iter_mut().zip(rounds).for_each(|(repeat, round)| repeat.reference_ns = Some(round[1]));
            results(&[run])
        });
        stored::compare(&base, &new, 0.1).verdict
    };
    for repeats in [1, 2, 5, 15] {
        let false_alarms = share(200, |machine| verdict(machine, 1.0, repeats) == Outcome::Regression);
        let missed = share(200, |machine| verdict(machine, 1.3, repeats) == Outcome::NoRegression);
        let called =
            [1.3, 2.0].map(|slowdown| share(200, |machine| verdict(machine, slowdown, repeats) == Outcome::Regression));
        println!("stored, {repeats} repeats: {false_alarms:.3} false alarms, {missed:.3} missed, {called:.2?} called");
        assert!(false_alarms < 0.05 && missed < 0.05, "{false_alarms} and {missed} with {repeats} repeats");
    }
}

//! Rankings of simulated repeats.

use heapquake_driver::{Metric, Run};

use super::standing::{Standing, standings};
use crate::simulation::{Machine, cell, share};

/// The standing of each allocator, if the repeats can be ranked at all.
fn ranked<const N: usize>(machine: &mut Machine, costs: [f64; N], repeats: usize) -> [Option<Standing>; N] {
    let rounds: Vec<[f64; N]> = (0..repeats).map(|_| machine.round(costs)).collect();
    let of_one = |index: usize| cell(&index.to_string(), &rounds.iter().map(|round| round[index]).collect::<Vec<_>>());
    let cells: [Run; N] = std::array::from_fn(of_one);
    let standings = standings(Metric::Throughput, &cells.each_ref());
    cells
        .each_ref()
        .map(|cell| standings.iter().find(|(run, _)| std::ptr::eq(*run, cell)).map(|&(_, standing)| standing))
}

#[test]
fn few_rankings_are_wrong_at_any_number_of_repeats() {
    for repeats in [1, 2, 3, 4, 5, 7, 10, 15, 30] {
        let wrong = share(300, |machine| {
            let [best, equal, _, slow] = ranked(machine, [10.0, 10.0, 11.0, 15.0], repeats);
            [best, equal].contains(&Some(Standing::Behind)) || slow == Some(Standing::Leads)
        });
        println!("rankings, {repeats} repeats: {wrong:.3} wrong");
        assert!(wrong < 0.05, "{wrong} with {repeats} repeats");
    }
}

#[test]
fn a_ranking_calls_a_difference_of_three_tenths() {
    let called = |repeats| share(300, |machine| ranked(machine, [10.0, 13.0], repeats)[1] == Some(Standing::Behind));
    let shares = [5, 9, 15].map(called);
    println!("rankings, 5, 9 and 15 repeats: {shares:.3?} called");
    assert!(shares[0] >= 0.5 && shares[2] >= 0.9, "{shares:?}");
}

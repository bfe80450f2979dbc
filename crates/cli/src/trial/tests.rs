//! Advice on simulated rounds.

use heapquake_driver::internal::Preload;

use super::advice::Adviser;
use super::candidate::{Candidate, rows};
use super::figure::Figure;
use super::result::Figures;
use crate::simulation::{Machine, share};

/// `system`, and then `a`, `b` and so on, each with a peak of so many MiB.
struct Simulated<const N: usize> {
    candidates: [Candidate; N],
    mebibytes: [u64; N],
    goal: Option<Figure<'static>>,
}

impl<const N: usize> Simulated<N> {
    fn new(mebibytes: [u64; N]) -> Self {
        let named = |index: usize| Preload {
            name: ["system", "a", "b", "c"][index].to_owned(),
            ..Preload::parse("system").unwrap()
        };
        Self { candidates: std::array::from_fn(|index| Candidate::new(named(index))), mebibytes, goal: None }
    }

    fn add(&mut self, seconds: [f64; N]) {
        for ((candidate, wall_seconds), mebibytes) in self.candidates.iter_mut().zip(seconds).zip(self.mebibytes) {
            candidate.rounds.push(Figures { wall_seconds, peak_rss_bytes: mebibytes << 20, ..Figures::default() });
        }
    }

    /// The recommendation, the advice, and whether the answer is clear.
    fn advice(&self) -> (Option<String>, String, bool) {
        let rows = &rows(&self.candidates, &[]);
        let adviser =
            Adviser { rows, metrics: &[], goal: self.goal.unwrap_or(Figure::Wall), values_memory: self.goal.is_none() };
        let (recommendation, advice) = adviser.advise();
        (recommendation, advice, adviser.is_clear())
    }
}

#[track_caller]
fn assert_advice<const N: usize>(
    mut trial: Simulated<N>,
    seconds: [f64; N],
    noise: f64,
    name: Option<&str>,
    words: &str,
) {
    for round in 0..12 {
        trial.add(std::array::from_fn(|index| {
            seconds[index] * (1.0 + noise * ((round * (index + 2)) as f64 * 1.7).sin())
        }));
    }
    let (recommendation, advice, _) = trial.advice();
    assert!(recommendation.as_deref() == name && advice.contains(words), "{advice}");
    let has_its_interval =
        |claim: &str| claim.split_once('(').is_some_and(|(_, rest)| rest.split(' ').nth(1) == Some("to"));
    assert!(advice.split('×').skip(1).all(has_its_interval), "{advice}");
}

#[test]
fn a_gain_is_recommended_and_a_trade_is_named() {
    assert_advice(Simulated::new([100, 100, 101]), [1.0, 0.9, 0.5], 0.01, Some("b"), "2.00× as fast");
    assert_advice(Simulated::new([100, 300]), [1.0, 0.5], 0.01, Some("a"), "a trade, since peak RSS is 3.00×");
    assert_advice(Simulated::new([100, 300, 100]), [1.0, 0.5, 0.502], 0.02, Some("b"), "peak RSS is 1.00×");
    assert_advice(Simulated::new([100, 50]), [1.0, 1.0], 0.01, Some("a"), "peak RSS is 0.50");
    assert_advice(Simulated::new([100, 50]), [1.0, 1.5], 0.01, None, "a trades speed for memory");
    assert_advice(Simulated::new([100, 50]), [1.0, 1.0], 0.3, None, "a may trade speed for memory");
    let for_memory = || Simulated { goal: Some(Figure::PeakMemory), ..Simulated::new([100, 50]) };
    assert_advice(for_memory(), [1.0, 1.5], 0.01, Some("a"), "a trade, since the program runs 0.67× as fast");
    assert_advice(for_memory(), [1.0, 1.0], 0.3, Some("a"), "A cost is not ruled out");
}

#[test]
fn a_small_or_uncertain_gain_is_not() {
    assert_advice(Simulated::new([100, 99, 100]), [1.0, 0.99, 1.2], 0.001, None, "makes no difference");
    assert_advice(Simulated::new([100, 100]), [1.0, 0.9], 0.4, None, "too noisy to tell");
}

#[test]
fn a_smaller_allocator_is_not_recommended_while_noise_hides_its_cost() {
    let recommended = share(400, |machine| {
        let mut trial = Simulated::new([14, 8]);
        (0..5).for_each(|_| trial.add([1.0, 1.15].map(|time| time * (0.04 + 0.16 * machine.unit()))));
        trial.advice().0.is_some()
    });
    assert!(recommended <= 0.01, "{recommended}");
}

#[test]
fn few_recommendations_are_wrong_at_any_round() {
    let is_ever_wrong = |machine: &mut Machine| {
        let mut trial = Simulated::new([100, 100, 100, 50]);
        (0..30).any(|_| {
            trial.add(machine.round([1.0, 1.0, 1.0, 1.1]));
            trial.advice().0.is_some()
        })
    };
    let wrong = share(200, is_ever_wrong);
    println!("recommendations: {wrong:.3} wrong at some round");
    assert!(wrong < 0.05, "{wrong}");
}

#[test]
fn a_gain_of_three_tenths_is_recommended_by_the_time_that_the_answer_is_clear() {
    let called = share(200, |machine| {
        let mut trial = Simulated::new([100; 3]);
        for round in 1..=20 {
            trial.add(machine.round([1.3, 1.3, 1.0]));
            if round >= 7 && trial.advice().2 {
                break;
            }
        }
        trial.advice().0.as_deref() == Some("b")
    });
    println!("recommendations: {called:.3} called");
    assert!(called >= 0.9, "{called}");
}

#[test]
fn a_gain_that_rare_costs_undo_is_not_recommended() {
    let recommended = share(100, |machine| {
        let mut trial = Simulated::new([100; 2]);
        (0..30).for_each(|round| trial.add(machine.round([1.0, if round % 10 == 4 { 5.0 } else { 0.8 }])));
        trial.advice().0.is_some()
    });
    assert!(recommended < 0.05, "{recommended}");
}

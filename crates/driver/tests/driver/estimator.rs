//! The estimator's interval, on rounds whose truth is known.

use heapquake_driver::{Estimator, Judgement, Ratio};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};

fn unit(random: &mut Xoshiro256PlusPlus) -> f64 {
    f64::from(random.next_u32()) / f64::from(u32::MAX)
}

fn holds(ratio: Ratio, truth: f64) -> bool {
    (ratio.low..=ratio.high).contains(&truth)
}

#[test]
fn the_interval_holds_at_every_look_whatever_the_noise() {
    let noises: [fn(&mut Xoshiro256PlusPlus) -> f64; 3] = [
        |random| (0.1 * (unit(random) + unit(random) + unit(random))).exp(),
        |random| 1.0 + 4.0 * unit(random),
        |random| 1.0 + 0.05 * unit(random) + if unit(random) < 0.15 { 3.0 * unit(random) } else { 0.0 },
    ];
    let random = &mut Xoshiro256PlusPlus::seed_from_u64(1);
    for noise in noises {
        let is_ever_wrong = |_: &u32| {
            let drift = |round: u32| 1.0 + f64::from(round) / 40.0;
            let rounds: Vec<[f64; 2]> =
                (0..40).map(|round| [1.0, 1.3].map(|cost| cost * drift(round) * noise(random))).collect();
            (1..=40).any(|count| !holds(Estimator::new().paired(rounds[..count].iter().copied()).unwrap(), 1.3))
        };
        let wrong = (0..400).filter(is_ever_wrong).count();
        assert!(wrong <= 20, "{wrong} of 400");
    }
}

#[test]
fn outliers_on_both_sides_cancel_and_those_on_one_side_count() {
    let estimate = |outlier: fn(u32) -> [f64; 2]| {
        let round =
            |round: u32| if round % 5 == 4 { outlier(round / 5) } else { [1.0, 1.0 + 0.001 * f64::from(round % 3)] };
        Estimator::new().paired((0..100).map(round)).unwrap()
    };
    assert_eq!(estimate(|count| if count % 2 == 0 { [3.0, 1.0] } else { [1.0, 3.0] }).judge(0.02), Judgement::NoChange);
    let stalling = estimate(|_| [1.0, 3.0]);
    assert!(stalling.judge(0.05) == Judgement::Worse && (stalling.ratio - 1.4).abs() < 0.01, "{stalling:?}");
}

#[test]
fn one_round_gives_an_interval_only_if_the_noise_is_bounded() {
    let [unknown, bounded] =
        [Estimator::new(), Estimator::new().worst_noise(0.25)].map(|one| one.paired([[1.0, 9.0]]).unwrap());
    assert_eq!((unknown.is_bounded(), unknown.judge(0.05)), (false, Judgement::TooNoisy));
    assert_eq!((bounded.is_bounded(), bounded.judge(0.05)), (true, Judgement::Worse));
}

#[test]
fn figures_that_are_zero_or_no_numbers_give_a_finite_ratio_or_none() {
    assert_eq!(Estimator::new().paired([[f64::NAN, 1.0], [1.0, -1.0], [f64::INFINITY, 1.0]]), None);
    assert_eq!(Estimator::new().unpaired([1.0], []), None);
    assert_eq!(Estimator::new().paired([[0.0, 0.0]; 9]).unwrap().judge(0.05), Judgement::NoChange);
    assert_eq!(Estimator::new().levels().paired([[0.0, 7.0]; 9]).unwrap().judge(0.05), Judgement::Worse);
}

//! A simulated machine, on which the tests of every verdict on speed know the truth.

use heapquake_driver::Run;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};
use serde_json::json;

/// A machine whose speed wanders and jumps, and which now and then makes a run up to three times as long.
pub(crate) struct Machine {
    generator: Xoshiro256PlusPlus,
    /// The deviation of a run's logarithm, and the chance that a run is an outlier.
    noise: f64,
    outliers: f64,
    drift: f64,
}

impl Machine {
    /// Each seed has its own noise, of 1% to 6%, and its own share of outliers, of up to a tenth.
    pub(crate) fn new(seed: u64) -> Self {
        let mut machine =
            Self { generator: Xoshiro256PlusPlus::seed_from_u64(seed), noise: 0.0, outliers: 0.0, drift: 0.0 };
        machine.noise = 0.01 + 0.05 * machine.unit();
        machine.outliers = 0.1 * machine.unit();
        machine
    }

    /// A draw from 0 to 1.
    pub(crate) fn unit(&mut self) -> f64 {
        (self.generator.next_u64() >> 11) as f64 / (1u64 << 53) as f64
    }

    fn normal(&mut self) -> f64 {
        (-2.0 * (1.0 - self.unit()).ln()).sqrt() * (std::f64::consts::TAU * self.unit()).cos()
    }

    /// What the next run measures, if it truly costs `cost`.
    pub(crate) fn measure(&mut self, cost: f64) -> f64 {
        let step = if self.unit() < 0.02 { 0.2 } else { 0.015 };
        self.drift = 0.99 * self.drift + step * self.normal();
        let outlier = if self.unit() < self.outliers { 1.2 + 1.8 * self.unit() } else { 1.0 };
        cost * outlier * (self.drift + self.noise * self.normal()).exp()
    }

    /// One run for each of `costs`, starting with a random one.
    pub(crate) fn round<const N: usize>(&mut self, mut costs: [f64; N]) -> [f64; N] {
        let first = (self.unit() * N as f64) as usize;
        for index in (0..N).cycle().skip(first).take(N) {
            costs[index] = self.measure(costs[index]);
        }
        costs
    }
}

/// A cell that passed, and whose repeats took these nanoseconds for each call.
pub(crate) fn cell(allocator: &str, nanos: &[f64]) -> Run {
    let rates = || nanos.iter().map(|nanos| 1e9 / nanos);
    let repeats: Vec<_> = rates().map(|rate| json!({"ops_per_second": rate})).collect();
    let cell = json!({"allocator": allocator, "workload": "w", "threads": 1, "seed": 1, "verdict": "pass",
        "ops_per_second": heapquake_driver::internal::median(rates()), "repeats": repeats});
    serde_json::from_value(cell).unwrap()
}

/// The share of `seeds` machines on which `happens`.
pub(crate) fn share(seeds: u64, mut happens: impl FnMut(&mut Machine) -> bool) -> f64 {
    (0..seeds).filter(|&seed| happens(&mut Machine::new(seed))).count() as f64 / seeds as f64
}

//! Seeded draws. Only the generator's raw words are used, so no upgrade can change a plan.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};

/// A variation changes about one draw in this many.
const VARIED_ONE_IN: u64 = 8;

#[derive(Clone)]
pub(crate) struct Random {
    generator: Xoshiro256PlusPlus,
    variations: Vec<Xoshiro256PlusPlus>,
}

impl Random {
    /// Each `stream` of a seed is independent of the others.
    pub(crate) fn new(seed: u64, stream: u64) -> Self {
        let root = Xoshiro256PlusPlus::seed_from_u64(seed).next_u64();
        Self { generator: Xoshiro256PlusPlus::seed_from_u64(root ^ stream), variations: Vec::new() }
    }

    /// The same draws but for a few, so that what is made of them is much the same.
    pub(crate) fn varied(mut self, seed: u64) -> Self {
        self.variations.push(Xoshiro256PlusPlus::seed_from_u64(seed));
        self
    }

    fn word(&mut self) -> u64 {
        let mut word = self.generator.next_u64();
        for variation in &mut self.variations {
            let other = variation.next_u64();
            if other.is_multiple_of(VARIED_ONE_IN) {
                word = other;
            }
        }
        word
    }

    pub(crate) fn below(&mut self, bound: u64) -> u64 {
        ((u128::from(self.word()) * u128::from(bound)) >> 64) as u64
    }

    /// From `min`, which is not 0, to `max`, with each doubling as likely as the next.
    pub(crate) fn log_uniform(&mut self, min: u64, max: u64) -> u64 {
        ((min as f64 * ((max + 1) as f64 / min as f64).powf(self.unit())) as u64).clamp(min, max.max(min))
    }

    /// From `min` to `max`, both included.
    pub(crate) fn between(&mut self, min: u64, max: u64) -> u64 {
        min + self.below((max - min).saturating_add(1))
    }

    /// From 0, and below 1.
    pub(crate) fn unit(&mut self) -> f64 {
        self.below(1 << 53) as f64 / (1u64 << 53) as f64
    }

    pub(crate) fn chance(&mut self, share: f64) -> bool {
        self.unit() < share
    }

    pub(crate) fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }
}

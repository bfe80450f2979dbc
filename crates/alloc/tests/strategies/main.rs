//! Every strategy against one shadow model, and the fits against a naive list.

mod damage;
mod placement;
mod shadow;
mod sharing;

use proptest::test_runner::{Config, RngSeed};

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

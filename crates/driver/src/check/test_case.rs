//! One test case of a scenario.

/// All that decides what a scenario makes up.
#[derive(Clone, Default)]
pub(super) struct TestCase {
    pub(super) seed: u64,
    pub(super) round: u64,
    pub(super) number: u64,
    /// The seeds of its variations, each of which changes a few of the test case's choices.
    pub(super) variations: Vec<u64>,
    /// The blocks of code that the test case which is varied was the first to reach.
    pub(super) focus: Vec<u32>,
    /// The number of its first trial that has yet to pass.
    pub(super) first_trial: usize,
}

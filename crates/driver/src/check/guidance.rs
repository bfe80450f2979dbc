//! Keeping the test cases that reach new code, and varying them.

use std::collections::BTreeSet;

use super::test_case::TestCase;
use crate::code::map::CodeMap;
use crate::random::Random;
use crate::results::Coverage;

/// After this many variations little is left of a test case.
const MOST_VARIATIONS: usize = 6;

pub(super) struct CoverageGuidance {
    /// The test cases that reached new code, each with its cell, in the order in which they were found.
    corpus: Vec<(usize, TestCase)>,
    random: Random,
}

impl CoverageGuidance {
    pub(super) fn new(seed: u64) -> Self {
        Self { corpus: Vec::new(), random: Random::new(seed, u64::MAX / 3) }
    }

    pub(super) fn keep(&mut self, cell: usize, case: &TestCase, newly_reached: Vec<u32>) {
        if case.variations.len() < MOST_VARIATIONS {
            self.corpus.push((cell, TestCase { focus: newly_reached, first_trial: 0, ..case.clone() }));
        }
    }

    /// A variation of one of the cell's kept test cases. What was reached last is the rarest, so those are preferred.
    pub(super) fn vary(&mut self, cell: usize, round: u64) -> Option<TestCase> {
        let own: Vec<&TestCase> =
            self.corpus.iter().rev().filter(|(own, _)| *own == cell).map(|(_, case)| case).collect();
        if own.is_empty() {
            return None;
        }
        let mut case = own[self.random.log_uniform(1, own.len() as u64) as usize - 1].clone();
        case.variations.push(self.random.below(u64::MAX));
        Some(TestCase { round, ..case })
    }
}

pub(super) fn coverage(allocator: &str, code: &CodeMap, reached: &BTreeSet<u32>) -> Coverage {
    let ran: Vec<u32> = code.blocks.iter().copied().filter(|block| reached.contains(block)).collect();
    let functions_of =
        |blocks: &[u32]| blocks.iter().map(|&block| code.function_of(block)).collect::<BTreeSet<usize>>();
    let all = functions_of(&code.blocks);
    let entered = functions_of(&ran);
    let names: BTreeSet<&String> = all.difference(&entered).map(|&function| &code.functions[function].0).collect();
    Coverage {
        allocator: allocator.to_owned(),
        reached: ran.len() as u64,
        reachable: code.blocks.len() as u64,
        unreached_functions: names.into_iter().cloned().collect(),
    }
}

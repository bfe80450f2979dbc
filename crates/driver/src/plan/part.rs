//! The part of a plan that counts: its calls, and cutting it short.

use super::{Op, Plan, ThreadProgram};

impl ThreadProgram {
    /// The ops of one round, in order.
    fn round_ops(&self) -> impl Iterator<Item = &Op> {
        self.round.iter().flat_map(|segment| (0..segment.repeats).flat_map(|_| &self.ops[segment.ops.clone()]))
    }

    /// The calls from the end of the prelude up to `position`.
    fn calls_before(&self, position: u64) -> u64 {
        let (in_rounds, round) = (position.saturating_sub(self.prelude as u64), self.round_len().max(1));
        let in_the_last = self.round_ops().take((in_rounds % round) as usize).filter(|op| op.is_call()).count();
        (in_rounds / round).saturating_mul(self.round_calls()).saturating_add(in_the_last as u64)
    }

    /// The position after the prelude and `calls` more calls, or else the end of the first round.
    fn position_in_the_first_round(&self, calls: usize) -> u64 {
        let mut call_ends = (1..).zip(self.round_ops()).filter(|(_, op)| op.is_call()).map(|(end, _)| end);
        self.prelude as u64 + call_ends.nth(calls.saturating_sub(1)).unwrap_or(self.round_len())
    }
}

impl Plan {
    /// Exactly how many calls lie in the part that counts.
    pub(crate) fn counted_calls(&self) -> u64 {
        let calls = |program: &ThreadProgram| program.calls_before(program.end) - program.calls_before(program.warm);
        self.programs.iter().map(calls).fold(0, u64::saturating_add)
    }

    /// The same ops, of which `warm_up` calls are the warm-up and the next `counted` are the part that counts.
    /// The plan must be uniform, since only then does a part of a round stand for the whole.
    pub(crate) fn cut(&self, warm_up: usize, counted: usize) -> Self {
        let [warm_up, counted] = [warm_up, counted].map(|calls| calls.div_ceil(self.programs.len()));
        let cut = |program: &ThreadProgram| ThreadProgram {
            warm: program.position_in_the_first_round(warm_up),
            end: program.position_in_the_first_round(warm_up + counted),
            ..program.clone()
        };
        Self { programs: self.programs.iter().map(cut).collect(), is_steady: true, ..self.clone() }
    }
}

//! A thread's place in its program.

use super::{Op, ThreadProgram};

pub(crate) struct Cursor<'p> {
    program: &'p ThreadProgram,
    /// What is left of the prelude, or of this repeat of a segment.
    ahead: &'p [Op],
    segment: usize,
    repeats_started: u64,
    position: u64,
}

impl<'p> Cursor<'p> {
    pub(crate) fn new(program: &'p ThreadProgram) -> Self {
        Self { program, ahead: &program.ops[..program.prelude], segment: 0, repeats_started: 0, position: 0 }
    }

    #[inline]
    pub(crate) fn position(&self) -> u64 {
        self.position
    }

    /// The next ops before the position `limit`. It is empty only there.
    #[inline]
    pub(crate) fn peek(&mut self, limit: u64) -> &'p [Op] {
        let wanted = limit.saturating_sub(self.position);
        if self.ahead.is_empty() && wanted > 0 {
            if self.repeats_started == self.program.round[self.segment].repeats {
                (self.segment, self.repeats_started) = ((self.segment + 1) % self.program.round.len(), 0);
            }
            self.repeats_started += 1;
            self.ahead = &self.program.ops[self.program.round[self.segment].ops.clone()];
        }
        &self.ahead[..wanted.min(self.ahead.len() as u64) as usize]
    }

    #[inline]
    pub(crate) fn advance(&mut self, ops: usize) {
        self.ahead = &self.ahead[ops..];
        self.position += ops as u64;
    }
}

//! One thread's program in a sequence, while it is being built.

use std::sync::Arc;

use crate::plan::{Kind, Op, Segment, ThreadProgram};

/// A moment in a thread's history: how many of its own ops and of its gives there were by then.
#[derive(Clone, Copy, Default)]
struct Moment {
    ops: usize,
    gives: usize,
}

/// A `Give` that goes in front of the op numbered `before`, which may be in the thread's past.
#[derive(Clone, Copy)]
struct Give {
    before: u32,
    slot: u32,
    outgoing: u32,
}

#[derive(Default)]
pub(super) struct Draft {
    pub(super) program: ThreadProgram,
    ops: Vec<Op>,
    gives: Vec<Give>,
    pub(super) vacant: Vec<u32>,
    /// Its moment at the peak that has this number. It is brought up to date before each change.
    peak: (u64, Moment),
}

impl Draft {
    /// The number of its next op.
    pub(super) fn len(&self) -> u32 {
        self.ops.len() as u32
    }

    fn now(&self) -> Moment {
        Moment { ops: self.ops.len(), gives: self.gives.len() }
    }

    /// `peak` numbers the latest peak.
    fn note_peak(&mut self, peak: u64) {
        if self.peak.0 != peak {
            self.peak = (peak, self.now());
        }
    }

    pub(super) fn push(&mut self, op: Op, peak: u64) {
        self.note_peak(peak);
        self.ops.push(op);
    }

    pub(super) fn give(&mut self, before: u32, slot: u32, outgoing: u32, peak: u64) {
        self.note_peak(peak);
        self.gives.push(Give { before, slot, outgoing });
        self.vacant.push(slot);
    }

    pub(super) fn vacant_slot(&mut self) -> u32 {
        self.vacant.pop().unwrap_or_else(|| {
            self.program.slots += 1;
            self.program.slots as u32 - 1
        })
    }

    /// The position of `moment` once the gives are in their places.
    fn position(&self, moment: Moment) -> u64 {
        let is_done = |&(number, give): &(usize, &Give)| (give.before as usize) < moment.ops || number < moment.gives;
        (moment.ops + self.gives.iter().enumerate().filter(is_done).count()) as u64
    }

    /// `leftovers` are the frees that must come before a repeat. Also returns the position at the peak.
    pub(super) fn finish(mut self, peak: u64, leftovers: &[Op]) -> (ThreadProgram, u64) {
        self.note_peak(peak);
        let (at_peak, end) = (self.position(self.peak.1), self.position(self.now()));

        // Merged from the back, in place: a long trace has no memory to spare for a copy.
        self.gives.sort_by_key(|give| give.before);
        let mut unmoved = self.ops.len();
        self.ops.reserve_exact(self.gives.len() + leftovers.len());
        self.ops.resize(end as usize, Op::new(Kind::Give, 0, 0));
        for (earlier, give) in self.gives.iter().enumerate().rev() {
            let before = give.before as usize;
            self.ops.copy_within(before..unmoved, before + earlier + 1);
            self.ops[before + earlier] = Op::new(Kind::Give, give.slot, give.outgoing.into());
            unmoved = before;
        }
        self.ops.extend(leftovers);
        self.ops.shrink_to_fit();
        let round = vec![Segment { ops: 0..self.ops.len(), repeats: 1 }];
        (ThreadProgram { round, ops: Arc::new(self.ops), end, audits: vec![at_peak, end], ..self.program }, at_peak)
    }
}

//! Cutting a trace into as few epochs as keep its live bytes near the recording's.
//!
//! However the threads of an epoch interleave, the live bytes stay between two bounds: every thread at its lowest
//! point at once, and every thread at its highest. An epoch ends before those bounds leave the recorded range by
//! more than a tolerance. There is also a cut at the recording's peak, so that a replay always reaches it.

use crate::plan::{Epoch, Epochs, Kind, Part, ThreadProgram};

/// The tolerance is the peak so far divided by this, and at least a page.
const TOLERANCE_DIVISOR: u64 = 8;
const PAGE: u64 = 4096;
/// No thread gets further ahead of another than this many calls, even where memory would not show it.
const MOST_CALLS_AHEAD: u32 = 16_384;
/// Each part may cost a wait. A trace gets these parts, and one more for so many calls and pages requested.
/// One that needs still more is played with longer epochs, and its live bytes may stray.
const FREE_PARTS: u64 = 4096;
const WORK_PER_PART: u64 = 16;

/// The lowest and the highest value that a count of bytes has had.
#[derive(Clone, Copy, Default)]
struct Swing {
    now: i128,
    low: i128,
    high: i128,
}

impl Swing {
    fn after(self, change: i128) -> Self {
        let now = self.now + change;
        Self { now, low: self.low.min(now), high: self.high.max(now) }
    }
}

/// A thread's part of an epoch, while the trace is read.
#[derive(Clone, Copy)]
struct PartDraft {
    epoch: u32,
    /// How many ops the thread has by the end of it, without its `Give`s.
    end: u32,
}

#[derive(Default)]
struct ThreadParts {
    parts: Vec<PartDraft>,
    /// Its change of the live bytes in its latest part, and its calls there.
    swing: Swing,
    calls: u32,
}

/// The epoch that is being filled. Bytes are counted from its start.
#[derive(Clone, Copy, Default)]
struct OpenEpoch {
    recorded: Swing,
    lowest_possible: i128,
    highest_possible: i128,
    threads: u32,
    longest_part: u32,
}

impl OpenEpoch {
    /// The epoch after one more call, by a thread that has made `calls` in it with this `swing`.
    fn with_call(self, swing: Swing, calls: u32, change: i128) -> Self {
        let after = swing.after(change);
        Self {
            recorded: self.recorded.after(change),
            lowest_possible: self.lowest_possible + after.low - swing.low,
            highest_possible: self.highest_possible + after.high - swing.high,
            threads: self.threads + u32::from(calls == 0),
            longest_part: self.longest_part.max(calls + 1),
        }
    }

    fn keeps_the_shape(&self, peak_bytes: u64) -> bool {
        let tolerance = i128::from((peak_bytes / TOLERANCE_DIVISOR).max(PAGE));
        self.highest_possible - self.recorded.high <= tolerance
            && self.recorded.low - self.lowest_possible <= tolerance
            && (self.threads == 1 || self.longest_part <= MOST_CALLS_AHEAD)
    }
}

#[derive(Default)]
pub(super) struct EpochCutter {
    threads: Vec<ThreadParts>,
    epoch: u32,
    open: OpenEpoch,
    parts: u64,
    work: u64,
}

impl EpochCutter {
    /// Adds a call or an exit, which changes the live bytes by `change`. Its thread now has `ops` ops.
    #[inline]
    pub(super) fn add(&mut self, thread_slot: usize, ops: u32, change: i128, peak_bytes: u64) {
        if thread_slot >= self.threads.len() {
            self.threads.resize_with(thread_slot + 1, ThreadParts::default);
        }
        let thread = &mut self.threads[thread_slot];
        if thread.parts.last().is_none_or(|part| part.epoch != self.epoch) {
            (thread.swing, thread.calls) = (Swing::default(), 0);
        }
        self.work = self.work.saturating_add(1 + change.max(0) as u64 / PAGE);
        self.open = self.open.with_call(thread.swing, thread.calls, change);
        if !self.open.keeps_the_shape(peak_bytes) && self.parts < FREE_PARTS + self.work / WORK_PER_PART {
            self.epoch += 1;
            (thread.swing, thread.calls) = (Swing::default(), 0);
            self.open = OpenEpoch::default().with_call(thread.swing, thread.calls, change);
        }
        match thread.parts.last_mut() {
            Some(part) if thread.calls > 0 => part.end = ops,
            _ => {
                thread.parts.push(PartDraft { epoch: self.epoch, end: ops });
                self.parts += 1;
            }
        }
        (thread.swing, thread.calls) = (thread.swing.after(change), thread.calls + 1);
    }

    /// `at_peak` has each program's position at the peak. A lone program needs no epochs.
    pub(super) fn finish(self, programs: &[ThreadProgram], at_peak: &[u64]) -> Option<Epochs> {
        if programs.len() < 2 {
            return None;
        }
        let threads = self.threads.iter().zip(programs).zip(at_peak);
        let mut parts: Vec<Vec<Part>> =
            threads.map(|((thread, program), &at_peak)| place(&thread.parts, program, at_peak)).collect();

        let with_owners = (0..).zip(&mut parts).flat_map(|(owner, own)| own.iter_mut().map(move |part| (owner, part)));
        let mut in_order: Vec<(u32, &mut Part)> = with_owners.collect();
        in_order.sort_by_key(|(_, part)| part.epoch);
        let (mut list, mut owners, mut calls) = (Vec::new(), Vec::new(), 0);
        for members in in_order.chunk_by_mut(|one, other| one.1.epoch == other.1.epoch) {
            let (first_part, first_call) = (owners.len() as u32, calls);
            for (owner, part) in members {
                part.epoch = list.len() as u32;
                owners.push(*owner);
                calls += part.calls;
            }
            list.push(Epoch { parts: first_part..owners.len() as u32, calls: first_call..calls });
        }
        Some(Epochs { list, parts, owners })
    }
}

/// Finds a thread's parts in its finished program. Their epochs are in order, but not yet numbered without gaps:
/// each is split at the peak, and the frees that clear up before a repeat come after all others.
fn place(drafts: &[PartDraft], program: &ThreadProgram, at_peak: u64) -> Vec<Part> {
    let mut parts: Vec<Part> = Vec::with_capacity(drafts.len() + 2);
    let mut drafts = drafts.iter().peekable();
    let without_gives = (0..).zip(program.ops.iter()).filter(|(_, op)| op.kind != Kind::Give);
    for (number, (position, op)) in (0..).zip(without_gives) {
        drafts.next_if(|draft| draft.end == number);
        let is_after_the_peak = u64::from(position) >= at_peak;
        let epoch = drafts.peek().map_or(u32::MAX, |draft| 2 * draft.epoch + u32::from(is_after_the_peak));
        match parts.last_mut() {
            Some(part) if part.epoch == epoch => {
                part.ops.end = position + 1;
                part.calls += u32::from(op.is_call());
            }
            _ => parts.push(Part { ops: position..position + 1, epoch, calls: op.is_call().into() }),
        }
    }
    parts
}

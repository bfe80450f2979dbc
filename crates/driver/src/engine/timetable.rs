//! When one thread's calls are due, in a plan whose phases differ in rate or in the threads that work.

use crate::plan::PacedPhase;

/// One thread's part of a phase.
#[derive(Clone, Copy)]
struct Stretch {
    calls: u64,
    /// How long the phase lasts. It is `None` if the phase is not paced.
    nanos: Option<f64>,
}

/// Times are counted from the start of the schedule, which is the start of a round.
#[derive(Clone)]
pub(super) struct Timetable {
    /// Played in rotation. At least one has a call.
    stretches: Vec<Stretch>,
    current: usize,
    issued: u64,
    start_nanos: f64,
}

impl Timetable {
    /// `rate` is the mean over all phases and threads. `None` if the thread needs no more than one rate.
    pub(super) fn new(phases: &[PacedPhase], thread: usize, rate: u64) -> Option<Self> {
        let stretch = |phase: &PacedPhase| {
            let all_calls: f64 = phase.calls.iter().map(|&calls| calls as f64).sum();
            let nanos = phase.relative_rate.map(|relative| 1e9 * all_calls / (relative * rate as f64));
            Stretch { calls: phase.calls[thread], nanos }
        };
        let stretches: Vec<Stretch> = phases.iter().map(stretch).collect();
        let has_calls = stretches.iter().any(|stretch| stretch.calls > 0);
        has_calls.then_some(Self { stretches, current: 0, issued: 0, start_nanos: 0.0 })
    }

    /// When the next call is due, or `None` if it is not paced. `stagger` is a share of the gap between two calls.
    pub(super) fn next_due(&mut self, stagger: f64, now: impl Fn() -> u64) -> Option<u64> {
        let mut is_on_time = true;
        while self.issued == self.stretches[self.current].calls {
            let nanos = self.stretches[self.current].nanos;
            self.start_nanos += nanos.unwrap_or(0.0);
            is_on_time &= nanos.is_some();
            self.current = (self.current + 1) % self.stretches.len();
            self.issued = 0;
        }
        // No one can say beforehand when an unpaced phase ends, so the schedule starts again after it.
        if !is_on_time {
            self.start_nanos = now() as f64;
        }
        let Stretch { calls, nanos } = self.stretches[self.current];
        let share_done = (self.issued as f64 + stagger) / calls as f64;
        self.issued += 1;
        nanos.map(|nanos| (self.start_nanos + share_done * nanos) as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn calls_are_due_at_their_phases_rate_and_an_unpaced_phase_restarts_the_schedule() {
        let phase = |calls: [u64; 2], relative_rate| PacedPhase { calls: calls.into(), relative_rate };
        let phases =
            [phase([2, 2], Some(0.5)), phase([0, 4], Some(1.0)), phase([2, 0], Some(2.0)), phase([1, 1], None)];
        // At the mean rate a call takes 1,000 ns.
        let mut timetable = Timetable::new(&phases, 0, 1_000_000).unwrap();
        let due = [(); 7].map(|()| timetable.next_due(0.0, || 50_000));
        assert_eq!(due, [Some(0), Some(4000), Some(12_000), Some(12_500), None, Some(50_000), Some(54_000)]);
    }
}

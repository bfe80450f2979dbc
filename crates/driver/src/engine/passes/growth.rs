//! The pass that looks for memory that grows without bound under a steady live set.
//!
//! A cache or a quarantine also grows at first, so growth alone is no fault. It has to keep its
//! pace, op for op, up to a size that no live set explains, and stay when the load lets up.

use std::time::{Duration, Instant};

use super::{GLANCE, Pass, Verified};
use crate::engine::Count;
use crate::engine::crew::{Crew, Overseer, assemble, play_only};
use crate::engine::signals::Signals;
use crate::engine::worker::Worker;
use crate::fault::{Fault, FaultKind};
use crate::input::units::show_size;
use crate::system::clock::processor_time;
use crate::system::link::Failure;
use crate::system::resident::Resident;

const MIB: u64 = 1 << 20;

/// How hard to look.
#[derive(Clone, Copy)]
pub(crate) struct Patience {
    /// How long to go on while memory keeps growing.
    pub(crate) longest: Duration,
    /// Steady growth by this much, and by 16 times the live bytes, is a fault.
    pub(crate) alarming: u64,
    /// Growth by this much is not followed further.
    pub(crate) enough: u64,
    /// How long a delayed purge may take to begin.
    pub(crate) purge_delay: Duration,
}

impl Patience {
    /// For a verdict, in a check of `duration`.
    pub(crate) fn thorough(duration: Duration) -> Self {
        let longest = duration.clamp(Duration::from_secs(5), Duration::from_secs(20));
        let purge_delay = (duration + Duration::from_secs(1)).clamp(Duration::from_secs(3), Duration::from_secs(11));
        Self { longest, alarming: 48 * MIB, enough: 768 * MIB, purge_delay }
    }

    /// For telling whether a known fault is still there.
    pub(crate) const QUICK: Self =
        Self { longest: Duration::from_millis(300), alarming: 2 * MIB, enough: 24 * MIB, purge_delay: Duration::ZERO };
}

/// The ops done so far, and the highest resident memory so far.
#[derive(Default)]
struct Curve(Vec<(u64, u64)>);

impl Curve {
    fn end(&self) -> (u64, u64) {
        self.0.last().copied().unwrap_or_default()
    }

    fn add(&mut self, ops: u64, resident: u64) {
        self.0.push((ops, resident.max(self.end().1)));
    }

    /// The growth in the last `1 / part` of the ops.
    fn growth(&self, part: u64) -> u64 {
        let ((first_ops, _), (ops, resident)) = (self.0.first().copied().unwrap_or_default(), self.end());
        let from = ops - (ops - first_ops) / part;
        resident - self.0.iter().rev().find(|&&(ops, _)| ops <= from).map_or(resident, |&(_, resident)| resident)
    }

    /// A straight line has half of its growth in its second half. A cache that fills has next to none.
    fn keeps_growing(&self) -> bool {
        self.growth(2) >= (MIB / 4).max(self.growth(1) / 4) && self.growth(4) >= self.growth(2) / 4
    }
}

impl Pass<'_> {
    /// The plan must be endless. Growth that is too slow to judge is a warning.
    pub(crate) fn growth(&self, live_bytes: u64, patience: Patience) -> Result<Verified, Failure> {
        let (subject, _) = self.subject()?;
        let signals = Signals::new(self.plan);
        let workers = Worker::for_plan(self.plan, &signals, self.link.board, |_| Count::<true>);
        let play = |worker: &mut Worker<_>, order| play_only(order, |limit| worker.play(&*subject, limit));
        assemble(self.plan, self.link, &signals, workers, &play, |crew| {
            let alarming = patience.alarming.max(16 * live_bytes);
            let curve =
                self.follow(crew, Patience { alarming, enough: patience.enough.max(2 * alarming), ..patience })?;
            let (grown, ops) = (curve.growth(1), curve.end().0);
            let finding = format!(
                "resident memory grew by {} in {ops} ops, and was still growing, with about {} live throughout",
                show_size(grown),
                show_size(live_bytes)
            );
            if !curve.keeps_growing() || grown < alarming {
                let warning = (curve.keeps_growing() && grown > alarming / 8)
                    .then(|| format!("{finding}; too little to call a leak"));
                Ok(Verified { warning, ..crew.tally().into() })
            } else if self.purges(crew, &curve, patience.purge_delay)? {
                Ok(crew.tally().into())
            } else {
                Err(Fault::new(FaultKind::UnboundedGrowth, finding).into())
            }
        })
    }

    fn follow(&self, crew: &mut Crew<Count<true>>, patience: Patience) -> Result<Curve, Failure> {
        crew.play_to(|lane| lane.filled, Overseer { budget: None, every: GLANCE, go_on: &mut || self.has_memory() })?;
        let (started, worked_before, mut curve) = (Instant::now(), processor_time(), Curve::default());
        loop {
            curve.add(crew.tally().calls, Resident::read()?.now);
            let (elapsed, judged) = (started.elapsed(), curve.0.len() > 8);
            let settled = judged && elapsed >= self.budget && !curve.keeps_growing();
            // On a busy machine the time that counts is the time that the pass was given. Growth that
            // would be a fault is followed longer, to give a large cache the chance to fill.
            let worked = (processor_time() - worked_before).clamp(elapsed / 20, elapsed);
            let longest = patience.longest * if curve.growth(1) >= patience.alarming { 3 } else { 1 };
            if settled || (judged && (worked >= longest || curve.growth(1) >= patience.enough)) || !self.has_memory() {
                return Ok(curve);
            }
            let leg = (elapsed / 16).max(Duration::from_millis(2));
            crew.play_to(|lane| lane.end, Overseer { budget: Some(leg), every: GLANCE, go_on: &mut || true })?;
        }
    }

    /// Whether memory starts to come back under light use.
    fn purges(&self, crew: &mut Crew<Count<true>>, curve: &Curve, delay: Duration) -> Result<bool, Failure> {
        const TICK: Duration = Duration::from_millis(20);
        let ticks = (delay.as_millis() / TICK.as_millis()) as u64;
        let (mut position, (_, peak)) = (crew.furthest(), curve.end());
        // All of the light use is a fiftieth of the load, so that it cannot hide a purge.
        let step = (position / 50 / ticks.max(1)).clamp(2, 2000);
        for _ in 0..ticks {
            std::thread::sleep(TICK);
            position += step;
            crew.play_to(|_| position, Overseer { budget: Some(TICK), every: GLANCE, go_on: &mut || true })?;
            if Resident::read()?.now + curve.growth(1) / 10 < peak {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keeps_growing(resident_mib: fn(u64) -> u64) -> bool {
        let mut curve = Curve::default();
        (0..=100).for_each(|ops| curve.add(ops, resident_mib(ops) * MIB));
        curve.keeps_growing()
    }

    #[test]
    fn a_leak_keeps_growing_and_a_cache_does_not() {
        assert!(keeps_growing(|ops| 10 + ops) && keeps_growing(|ops| ops / 10 * 10));
        assert!(!keeps_growing(|_| 500) && !keeps_growing(|ops| ops.min(70)));
        assert!(!keeps_growing(|ops| ops % 30) && !keeps_growing(|ops| 1000 - 1000 / (ops + 1)));
    }
}

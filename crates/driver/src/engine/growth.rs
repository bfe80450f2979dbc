//! Telling memory that grows without bound, under a steady live set, from a cache that fills.
//!
//! A cache or a quarantine also grows at first, so growth alone is no fault. It has to keep its
//! pace, op for op, up to a size that no live set explains, and stay when the load lets up.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::fault::{Fault, FaultKind};
use crate::input::units::show_size;
use crate::system::clock::processor_time;
use crate::system::link::Failure;
use crate::system::resident::footprint;

const MIB: u64 = 1 << 20;
/// A curve with no more points than this has no shape to judge.
const FEW_POINTS: usize = 8;
/// No cache is accused of less growth than this.
const LARGE_CACHE: u64 = 48 * MIB;

/// How long a delayed purge may take, however short the check is. jemalloc's takes 10 s.
const PURGE_DELAY: Duration = Duration::from_secs(11);

/// How hard to look. Times are those that the process was given, so a busy machine changes nothing.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct GrowthLimits {
    /// Memory is watched for this long and this many ops, at the least.
    pub(crate) shortest: Duration,
    pub(crate) least_ops: u64,
    /// How long to go on while memory keeps growing. With zero there is no verdict, only a slope.
    pub(crate) longest: Duration,
    /// Less growth than this in the later half of the ops is none.
    pub(crate) floor: u64,
    /// Steady growth by this much is a fault.
    pub(crate) alarming: u64,
}

impl GrowthLimits {
    /// The limits for a verdict, in a check of `duration`.
    pub(crate) fn thorough(duration: Duration) -> Self {
        Self {
            shortest: Duration::from_millis(60),
            least_ops: 0,
            longest: (duration / 4).clamp(Duration::from_secs(3), Duration::from_secs(5)),
            floor: 32 << 10,
            alarming: LARGE_CACHE,
        }
    }

    /// The limits for telling only how fast memory grows.
    pub(crate) fn slope_only(self) -> Self {
        Self { longest: Duration::ZERO, ..self }
    }
}

/// Calls that can go on for ever, with about the same bytes live.
pub(super) trait Load {
    /// Plays for about `time`, and returns the calls made so far.
    fn play(&mut self, time: Duration) -> Result<u64, Failure>;

    /// Plays about `calls` calls.
    fn play_lightly(&mut self, calls: u64) -> Result<(), Failure>;

    /// Starts or stops making the same calls on one thread that never exits and is never preempted.
    /// Returns whether that differs from the load itself.
    fn use_control(&mut self, _yes: bool) -> bool {
        false
    }
}

/// What was seen, short of a fault.
#[derive(Default)]
pub(super) struct Growth {
    /// Bytes for each call, if memory was still growing at the end.
    pub(super) slope: f64,
    pub(super) warning: Option<String>,
}

/// The ops done so far, and the highest footprint so far.
struct Curve(Vec<(u64, u64)>);

impl Default for Curve {
    /// A new curve has room for every point, because the heap that is watched may be the driver's own.
    fn default() -> Self {
        Self(Vec::with_capacity(1024))
    }
}

impl Curve {
    fn end(&self) -> (u64, u64) {
        self.0.last().copied().unwrap_or_default()
    }

    fn add(&mut self, ops: u64, bytes: u64) {
        self.0.push((ops, bytes.max(self.end().1)));
    }

    fn ops(&self) -> u64 {
        self.end().0 - self.0.first().map_or(0, |&(ops, _)| ops)
    }

    /// The growth in the last `1 / part` of the ops.
    fn growth(&self, part: u64) -> u64 {
        let (ops, bytes) = self.end();
        let from = ops - self.ops() / part;
        bytes - self.0.iter().rev().find(|&&(ops, _)| ops <= from).map_or(bytes, |&(_, bytes)| bytes)
    }

    fn total_growth(&self) -> u64 {
        self.growth(1)
    }

    /// A straight line has half of its growth in its second half. A cache that fills has next to none.
    fn keeps_growing(&self, floor: u64) -> bool {
        self.growth(2) >= floor.max(self.total_growth() / 4) && self.growth(4) >= self.growth(2) / 4
    }

    /// Whether the curve could still turn out to be a straight line, after a start that was steeper.
    fn may_keep_growing(&self, floor: u64) -> bool {
        self.growth(2) >= floor && self.growth(4) >= self.growth(2) / 4
    }

    /// The same curve without its first `1 / part`, in which caches fill.
    fn without_start(&self, part: u64) -> Self {
        let from = self.end().0 - self.ops() + self.ops() / part;
        Self(self.0.iter().copied().filter(|&(ops, _)| ops >= from).collect())
    }
}

pub(super) struct Watcher {
    pub(super) growth_limits: GrowthLimits,
    pub(super) live_bytes: u64,
    pub(super) memory_limit: u64,
}

impl Watcher {
    /// Growth that is too slow to judge is a warning.
    pub(super) fn watch(&self, load: &mut dyn Load) -> Result<Growth, Failure> {
        let GrowthLimits { floor, longest, .. } = self.growth_limits;
        let first = self.follow(load, Duration::ZERO)?;
        if !first.may_keep_growing(floor) {
            return Ok(Growth::default());
        }
        let slope = first.growth(2) as f64 / (first.ops() / 2).max(1) as f64;
        if longest.is_zero() {
            return Ok(Growth { slope, warning: None });
        }
        let is_at_the_limit = |curve: &Curve| curve.end().1 >= self.memory_limit;
        let control =
            if !is_at_the_limit(&first) && load.use_control(true) { Some(self.follow(load, longest)?) } else { None };
        load.use_control(false);
        // Once the same calls have filled every cache, a small leak that needs exits or preemptions stands out.
        let ops_to_fill_caches = control.as_ref().filter(|control| !control.may_keep_growing(floor)).map(Curve::ops);
        let least = self.growth_limits.alarming.max(if ops_to_fill_caches.is_some() { 0 } else { LARGE_CACHE });
        let alarming = least + 4 * self.live_bytes;

        let started = Instant::now();
        let curve = match [Some(first), control].into_iter().flatten().find(is_at_the_limit) {
            Some(curve) => curve,
            None => self.follow(load, longest)?,
        };
        // A cache that has just filled ended the watch, whatever a part of the curve may seem to say.
        let has_levelled_off = !curve.may_keep_growing(floor);
        let curve = curve.without_start(8);
        let finding = format!(
            "resident memory grew by {} in {} ops, and was still growing, with about {} live throughout",
            show_size(curve.total_growth()),
            curve.ops(),
            show_size(self.live_bytes)
        );
        if has_levelled_off || !curve.keeps_growing(floor) {
            Ok(Growth::default())
        } else if curve.total_growth() < alarming {
            let warning =
                (curve.total_growth() > alarming / 8).then(|| format!("{finding}; too little to call a leak"));
            Ok(Growth { slope, warning })
        } else if let Some(ops) = ops_to_fill_caches
            && curve.total_growth() < LARGE_CACHE
            && self.was_a_cache(load, &curve, ops)?
        {
            Ok(Growth::default())
        } else if self.purges(load, &curve, started)? {
            Ok(Growth::default())
        } else {
            Err(Fault::new(FaultKind::UnboundedGrowth, finding).into())
        }
    }

    fn follow(&self, load: &mut dyn Load, longest: Duration) -> Result<Curve, Failure> {
        let GrowthLimits { shortest, least_ops, floor, alarming, .. } = self.growth_limits;
        let enough = (768 * MIB).max(16 * self.live_bytes);
        let (started, worked_before, mut curve) = (Instant::now(), processor_time(), Curve::default());
        loop {
            let elapsed = started.elapsed();
            let ops = load.play((elapsed / 16).max(shortest / 24))?;
            curve.add(ops, footprint()?);
            let worked = (processor_time() - worked_before).clamp(elapsed / 20, elapsed);
            let has_enough_ops = curve.ops() >= least_ops || curve.growth(4) >= 32 * floor;
            let is_judged = curve.0.len() > FEW_POINTS && worked >= shortest && has_enough_ops;
            // Growth that would be a fault is followed longer, to give a large cache the chance to fill.
            // So is a small leak that is on its way to a verdict, which takes longer on a slow processor.
            let is_on_its_way = alarming < LARGE_CACHE && (alarming / 16..2 * alarming).contains(&curve.total_growth());
            let factor = if is_on_its_way {
                6
            } else if curve.total_growth() >= LARGE_CACHE {
                3
            } else {
                1
            };
            let is_over = !curve.may_keep_growing(floor) || worked >= longest * factor;
            let is_enough = curve.0.len() > FEW_POINTS && curve.total_growth() >= enough;
            if (is_judged && is_over) || is_enough || curve.end().1 >= self.memory_limit {
                return Ok(curve);
            }
        }
    }

    /// Whether the growth in `curve` was a cache's after all. A cache that was not full grows under the control too.
    /// A cache that the load had filled with other sizes gives them up to the control, and the load then reuses them.
    fn was_a_cache(&self, load: &mut dyn Load, curve: &Curve, ops_to_fill_caches: u64) -> Result<bool, Failure> {
        load.use_control(true);
        let under_the_control = self.growth_in(load, curve.ops())?;
        self.growth_in(load, ops_to_fill_caches)?;
        load.use_control(false);
        Ok(under_the_control > curve.total_growth() / 4
            || self.growth_in(load, curve.ops() / 2)? < curve.total_growth() / 8)
    }

    /// Plays at least `ops` more calls, and returns how far memory has risen from its lowest.
    fn growth_in(&self, load: &mut dyn Load, ops: u64) -> Result<u64, Failure> {
        let step = self.growth_limits.shortest / 8;
        let last_op = load.play(step)? + ops;
        let mut lowest = footprint()?;
        while load.play(step)? < last_op {
            lowest = lowest.min(footprint()?);
        }
        Ok(footprint()?.saturating_sub(lowest))
    }

    /// Whether memory that has grown since `started` begins to come back under light use.
    fn purges(&self, load: &mut dyn Load, curve: &Curve, started: Instant) -> Result<bool, Failure> {
        const TICK: Duration = Duration::from_millis(20);
        // To read the footprint, the kernel walks every page. After a large growth that takes a whole tick.
        const TICKS_BETWEEN_READINGS: u32 = 10;
        let deadline = (started + PURGE_DELAY).max(Instant::now() + PURGE_DELAY / 4);
        let ticks = (PURGE_DELAY.as_millis() / TICK.as_millis()) as u64;
        // All of the light use is a fiftieth of the load, so that it cannot hide a purge.
        let calls = (curve.ops() / 50 / ticks.max(1)).clamp(2, 2000);
        while Instant::now() < deadline {
            for _ in 0..TICKS_BETWEEN_READINGS {
                std::thread::sleep(TICK);
                load.play_lightly(calls)?;
            }
            if footprint()? + curve.total_growth() / 10 < curve.end().1 {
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
        curve.keeps_growing(MIB / 4)
    }

    #[test]
    fn a_leak_keeps_growing_and_a_cache_does_not() {
        assert!(keeps_growing(|ops| 10 + ops) && keeps_growing(|ops| ops / 10 * 10));
        assert!(!keeps_growing(|_| 500) && !keeps_growing(|ops| ops.min(70)));
        assert!(!keeps_growing(|ops| ops % 30) && !keeps_growing(|ops| 1000 - 1000 / (ops + 1)));
    }
}

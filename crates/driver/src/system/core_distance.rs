//! How far apart two cores are.
//!
//! A hypervisor moves virtual cores between physical ones every few seconds. Where those share no cache, a cache line
//! takes several times as long to pass between them, and so does a contended lock.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;

const BATCHES: u32 = 16;
const TRIPS_IN_A_BATCH: u32 = 16;
/// On a busy machine the two threads may never run at once.
const PATIENCE: Duration = Duration::from_millis(5);

/// The nanoseconds in which a cache line goes from the first core to the second and back, if both can be had now.
pub(crate) fn round_trip_nanos() -> Option<f64> {
    if super::cores() < 2 {
        return None;
    }
    // The counter orders nothing else. Side 0 raises it from each even value, and side 1 from each odd one.
    let counter = &CachePadded::new(AtomicU32::new(0));
    let deadline = Instant::now() + PATIENCE;
    thread::scope(|scope| {
        let start = |side| thread::Builder::new().spawn_scoped(scope, move || quickest_batch(counter, side, deadline));
        let [first, second] = [0, 1].map(start).map(|thread| thread.ok()?.join().ok()?);
        let quickest = first?.max(second?);
        Some((quickest.as_nanos() as f64 / f64::from(TRIPS_IN_A_BATCH)).round())
    })
}

fn quickest_batch(counter: &AtomicU32, side: u32, deadline: Instant) -> Option<Duration> {
    super::spread(side as usize);
    let mut quickest = Duration::MAX;
    for batch in 0..BATCHES {
        let started = Instant::now();
        for trip in 0..TRIPS_IN_A_BATCH {
            let turn = 2 * (batch * TRIPS_IN_A_BATCH + trip) + side;
            while !(0..10_000).any(|_| counter.load(Relaxed) == turn) {
                if Instant::now() > deadline {
                    return None;
                }
            }
            counter.store(turn + 1, Relaxed);
        }
        quickest = quickest.min(started.elapsed());
    }
    Some(quickest)
}

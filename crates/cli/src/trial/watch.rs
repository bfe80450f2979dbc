//! Looking at a program while it runs.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rustix::process::Pid;

use super::probe::Probe;
use super::result::Sample;
use super::stop::Stop;
use crate::launch::procfs::peak_with;
use crate::launch::tree::Tree;

/// How often memory is read, and how often in a warm-up, whose time does not count.
pub(super) const TICK: Duration = Duration::from_millis(10);
pub(super) const PROBING_TICK: Duration = Duration::from_millis(2);
/// At this many samples, every other one is dropped, and they are taken half as often.
const MOST_SAMPLES: usize = 256;

/// The program's processes while they run.
pub(super) struct Watch<'a> {
    pub(super) tree: Tree,
    pub(super) first: Pid,
    pub(super) probe: Option<&'a mut Probe>,
    interrupt: &'a AtomicBool,
    pub(super) peak_rss_bytes: u64,
    pub(super) samples: Vec<Sample>,
    origin: Instant,
    seconds_between_samples: f64,
}

impl<'a> Watch<'a> {
    pub(super) fn new(tree: Tree, first: Pid, probe: Option<&'a mut Probe>, interrupt: &'a AtomicBool) -> Self {
        let origin = Instant::now();
        Self {
            tree,
            first,
            probe,
            interrupt,
            peak_rss_bytes: 0,
            samples: Vec::new(),
            origin,
            seconds_between_samples: 0.0,
        }
    }

    /// Starts the samples again, at second 0.
    pub(super) fn restart_samples(&mut self) {
        self.samples.clear();
        self.origin = Instant::now();
        self.seconds_between_samples = 0.0;
        self.sample(&self.tree.members());
    }

    /// Returns the memory that `members` hold now, or `None` if they have ended.
    pub(super) fn sample(&mut self, members: &[Pid]) -> Option<u64> {
        let rss_bytes = Some(peak_with(0, members)).filter(|&bytes| bytes > 0)?;
        let seconds = (self.origin.elapsed().as_secs_f64() * 1e4).round() / 1e4;
        if self.samples.len() == MOST_SAMPLES {
            // The higher of each two stays, so that the peaks do.
            self.samples =
                self.samples.chunks(2).filter_map(|two| two.iter().copied().max_by_key(|one| one.rss_bytes)).collect();
            self.seconds_between_samples = seconds / self.samples.len() as f64;
        }
        self.samples.push(Sample { seconds, rss_bytes });
        self.peak_rss_bytes = self.peak_rss_bytes.max(rss_bytes);
        Some(rss_bytes)
    }

    /// Returns the time to wait before the next look.
    pub(super) fn look(&mut self) -> Result<Duration, Stop> {
        if self.interrupt.load(Relaxed) {
            return Err(Stop::Interrupted);
        }
        let started = Instant::now();
        let members = self.tree.members();
        let next_sample = self.samples.last().map_or(0.0, |last| last.seconds + self.seconds_between_samples);
        if self.origin.elapsed().as_secs_f64() >= next_sample {
            self.sample(&members);
        } else {
            self.peak_rss_bytes = peak_with(self.peak_rss_bytes, &members);
        }
        if let Some(probe) = &mut self.probe {
            probe.look_at(&members, self.first);
            return Ok(PROBING_TICK);
        }
        // Looking at a large tree must not take much of a core from it.
        Ok((30 * started.elapsed()).clamp(TICK, 50 * TICK))
    }
}

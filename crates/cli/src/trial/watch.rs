//! Looking at a program while it runs.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rustix::process::Pid;

use super::probe::Probe;
use super::stop::Stop;
use crate::launch::procfs::peak_with;
use crate::launch::tree::Tree;

/// How often memory is read, and how often in a warm-up, whose time does not count.
pub(super) const TICK: Duration = Duration::from_millis(10);
pub(super) const PROBING_TICK: Duration = Duration::from_millis(2);

/// The program's processes while they run.
pub(super) struct Watch<'a> {
    pub(super) tree: Tree,
    pub(super) first: Pid,
    pub(super) probe: Option<&'a mut Probe>,
    pub(super) interrupt: &'a AtomicBool,
    pub(super) peak_rss_bytes: u64,
}

impl Watch<'_> {
    /// Returns the time to wait before the next look.
    pub(super) fn look(&mut self) -> Result<Duration, Stop> {
        if self.interrupt.load(Relaxed) {
            return Err(Stop::Interrupted);
        }
        let started = Instant::now();
        let members = self.tree.members();
        self.peak_rss_bytes = peak_with(self.peak_rss_bytes, &members);
        if let Some(probe) = &mut self.probe {
            probe.look_at(&members, self.first);
            return Ok(PROBING_TICK);
        }
        // Looking at a large tree must not take much of a core from it.
        Ok((30 * started.elapsed()).clamp(TICK, 50 * TICK))
    }
}

//! What is found out once, before the first trial of an allocator.

use std::time::Duration;

use super::writer::Writer;
use crate::cell::ordered::OrderedCell;
use crate::event::Action;
use crate::host::Host;

/// A check that has this much time plays every scenario at its full size.
const FULL_EFFORT: Duration = Duration::from_secs(10);
const LEAST_EFFORT: f64 = 0.1;

/// What holds for all of one allocator's check.
#[derive(Clone)]
pub(in crate::check) struct Survey {
    pub(super) duration: Duration,
    /// The share of each scenario that is played, up to 1. A short check makes fewer test cases, and leaves out the
    /// largest.
    pub(in crate::check) effort: f64,
    pub(in crate::check) can_be_loaded: bool,
}

impl Survey {
    pub(in crate::check) fn new(duration: Duration) -> Self {
        // Under a sanitizer each process and each thread costs ten times as much, and in a debug build each call does.
        let most = match crate::code::sanitizer::is_present() {
            true => LEAST_EFFORT,
            false if cfg!(debug_assertions) => 0.3,
            false => 1.0,
        };
        Self {
            duration,
            effort: duration.div_duration_f64(FULL_EFFORT).clamp(LEAST_EFFORT, most),
            can_be_loaded: false,
        }
    }

    /// Some libraries count on being preloaded. This finds those out, so that they are not blamed for what
    /// follows from opening them.
    pub(in crate::check) fn try_loading(&mut self, host: Host) {
        if host.allocator.library.is_none() || !host.settings.allows_threads() {
            return;
        }
        let mut script = Writer::default();
        script.on(0, Action::Load);
        for thread in [0, 1, 2, 0] {
            let names = [16, 1000, 100_000].map(|size| script.by(thread).malloc(size));
            script.by(thread / 2).free_all(names);
        }
        script.by(1).exit();
        script.by(2).exit();
        let cell = OrderedCell { host, heap_size: host.settings.usual_heap_size(), growth: None };
        self.can_be_loaded = cell.play_script(&host.suppressions.fit_script(&script.events)).is_ok();
    }
}

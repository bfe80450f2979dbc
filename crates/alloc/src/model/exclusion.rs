//! A test on real threads, for the locks that loom cannot run.

use core::time::Duration;
use std::sync::mpsc::channel;

/// A slow machine can make a broken lock pass, but it cannot make a sound one fail.
const PATIENCE: Duration = Duration::from_millis(50);

/// Checks that a second thread stays out while `with_lock` runs the first one's work.
pub(crate) fn assert_excludes(with_lock: impl Fn(&mut dyn FnMut()) + Sync) {
    let (report, reports) = channel();
    std::thread::scope(|scope| {
        let mut has_entered = false;
        with_lock(&mut || {
            scope.spawn(|| {
                report.send("trying").unwrap();
                with_lock(&mut || report.send("inside").unwrap());
            });
            reports.recv().unwrap();
            has_entered = reports.recv_timeout(PATIENCE).is_ok();
        });
        assert!(!has_entered, "two threads held the lock at once");
    });
}

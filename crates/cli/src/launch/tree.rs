//! Every process that descends from some children of ours, those whose parents have ended included.

use std::fs;
use std::io;
use std::time::Duration;

use rustix::process::{Pid, Signal, getpid, kill_process, set_child_subreaper};

use super::procfs::{children, path_in_proc, status};

/// What processes used in their lives, with the children that they waited for.
#[derive(Default)]
pub(crate) struct Usage {
    pub(crate) cpu: Duration,
    pub(crate) page_faults: u64,
    /// The highest peak of any one of them.
    pub(crate) peak_rss_bytes: u64,
}

impl Usage {
    /// Waits for a child of ours, and adds what it used. Returns whether it could.
    fn reap(&mut self, child: Pid) -> bool {
        // SAFETY: zeroes are a valid `rusage`, and the call writes to nothing else.
        let (reaped, usage) = unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            (libc::wait4(child.as_raw_pid(), std::ptr::null_mut(), libc::__WALL, &mut usage), usage)
        };
        for time in [usage.ru_utime, usage.ru_stime] {
            self.cpu += Duration::new(time.tv_sec as u64, 1000 * time.tv_usec as u32);
        }
        self.page_faults += (usage.ru_minflt + usage.ru_majflt) as u64;
        self.peak_rss_bytes = self.peak_rss_bytes.max(1024 * usage.ru_maxrss as u64);
        reaped > 0 || io::Error::last_os_error().kind() == io::ErrorKind::Interrupted
    }
}

/// The children that we get from now on, and all their descendants. Dropping it kills them.
pub(crate) struct Tree {
    outsiders: Vec<Pid>,
}

impl Tree {
    pub(crate) fn begin() -> io::Result<Self> {
        // Orphans then become our children, so none can slip away.
        set_child_subreaper(Some(getpid()))?;
        Ok(Self { outsiders: children(getpid()) })
    }

    /// Leaves out a child that belongs to a tree that began before this one.
    pub(crate) fn leave_out(&mut self, child: Pid) {
        self.outsiders.push(child);
    }

    fn roots(&self) -> Vec<Pid> {
        children(getpid()).into_iter().filter(|child| !self.outsiders.contains(child)).collect()
    }

    pub(crate) fn members(&self) -> Vec<Pid> {
        let mut members = self.roots();
        let mut next = 0;
        while let Some(&member) = members.get(next) {
            members.extend(children(member));
            next += 1;
        }
        members
    }

    /// The members that have not ended.
    pub(crate) fn living(&self) -> Vec<Pid> {
        // A process whose first thread has ended looks like a zombie while the others go on.
        let has_threads = |member| fs::read_dir(path_in_proc(member, "task")).is_ok_and(|tasks| tasks.count() > 1);
        let lives = |&member: &Pid| status(member).is_some_and(|status| status.state != 'Z') || has_threads(member);
        self.members().into_iter().filter(lives).collect()
    }

    /// Kills and reaps every member.
    pub(crate) fn end(&mut self) -> Usage {
        let mut usage = Usage::default();
        // The children of each root that is killed become roots in their turn.
        loop {
            let roots = self.roots();
            if roots.is_empty() {
                return usage;
            }
            for root in roots {
                // A process that has become another user's cannot be killed, and waiting for it might never end.
                if kill_process(root, Signal::KILL).is_err() || !usage.reap(root) {
                    self.outsiders.push(root);
                }
            }
        }
    }
}

impl Drop for Tree {
    fn drop(&mut self) {
        self.end();
    }
}

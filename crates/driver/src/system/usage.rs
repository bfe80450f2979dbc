//! The processor time, the page faults and the peak memory of a process.

use super::clock::processor_time;

pub(super) fn rusage(whom: libc::c_int) -> libc::rusage {
    // SAFETY: zeroes are a valid `rusage`, and the pointer is good for the call.
    unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(whom, &mut usage);
        usage
    }
}

/// This reads no file and allocates nothing, so a thread may call it while another forks.
pub(crate) fn peak_resident_kib() -> i64 {
    rusage(libc::RUSAGE_SELF).ru_maxrss
}

/// What a process has cost the machine so far.
#[derive(Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Usage {
    pub(crate) cpu_seconds: f64,
    pub(crate) page_faults: u64,
}

impl Usage {
    fn of(whom: libc::c_int) -> Self {
        let usage = rusage(whom);
        let seconds = |time: libc::timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
        Self {
            cpu_seconds: seconds(usage.ru_utime) + seconds(usage.ru_stime),
            page_faults: (usage.ru_minflt + usage.ru_majflt) as u64,
        }
    }

    pub(crate) fn own() -> Self {
        Self { cpu_seconds: processor_time().as_secs_f64(), ..Self::of(libc::RUSAGE_SELF) }
    }

    /// The usage of the children which have been waited for.
    pub(crate) fn of_children() -> Self {
        Self::of(libc::RUSAGE_CHILDREN)
    }

    pub(crate) fn since(self, earlier: Self) -> Self {
        Self {
            cpu_seconds: self.cpu_seconds - earlier.cpu_seconds,
            page_faults: self.page_faults - earlier.page_faults,
        }
    }
}

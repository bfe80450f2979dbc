//! The machine: its cores, clock and memory, and child processes.

mod cgroup;
pub(crate) mod child;
pub(crate) mod clock;
#[cfg(feature = "full")]
pub(crate) mod core_distance;
pub(crate) mod crash_report;
pub(crate) mod errno;
pub(crate) mod fatal;
pub(crate) mod guarded;
pub(crate) mod intercept;
pub(crate) mod isolate;
pub(crate) mod link;
pub(crate) mod load;
pub(crate) mod module;
mod output;
pub(crate) mod resident;
#[cfg(feature = "full")]
pub(crate) mod scheduling;
pub(crate) mod stack;
mod stall;
pub(crate) mod tasks;
#[cfg(feature = "full")]
pub(crate) mod thread_usage;
pub(crate) mod unshare;
pub(crate) mod usage;
pub(crate) mod watch;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// The cores that this process may use.
pub(crate) fn cores() -> usize {
    static CORES: std::sync::OnceLock<usize> = std::sync::OnceLock::new();
    *CORES.get_or_init(|| std::thread::available_parallelism().map_or(1, usize::from))
}

/// Moves the calling thread to a core of its own, and leaves it free to move on. Threads that
/// start on one core can stay there for longer than a short pass takes.
pub(crate) fn spread(thread: usize) {
    let Ok(allowed) = sched_getaffinity(None) else { return };
    let mut usable = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core));
    if let Some(core) = usable.nth(thread % allowed.count().max(1) as usize) {
        let mut one = CpuSet::new();
        one.set(core);
        _ = sched_setaffinity(None, &one).and_then(|()| sched_setaffinity(None, &allowed));
    }
}

/// Keeps the calling thread, and those that it starts, on the core that it is on. Threads that take
/// turns then hand over without waking another core.
pub(crate) fn stay_on_this_core() {
    let mut one = CpuSet::new();
    one.set(rustix::thread::sched_getcpu());
    _ = sched_setaffinity(None, &one);
}

/// Has the calling thread's short sleeps end on time, even while another thread computes on its core.
pub(crate) fn wake_promptly() {
    _ = rustix::thread::set_current_timer_slack(std::num::NonZeroU64::new(1));
    let nice = rustix::process::getpriority_process(None).unwrap_or(0);
    // SAFETY: zeroes are valid attributes, of the usual policy. Older kernels ignore the short slice.
    unsafe {
        let size = size_of::<libc::sched_attr>() as u32;
        let attributes = libc::sched_attr { size, sched_nice: nice, sched_runtime: 100_000, ..std::mem::zeroed() };
        libc::syscall(libc::SYS_sched_setattr, 0, &attributes, 0);
    }
}

pub(crate) fn installed_memory() -> u64 {
    let info = rustix::system::sysinfo();
    info.totalram as u64 * u64::from(info.mem_unit)
}

/// Half of the machine's memory, or of its container's.
pub(crate) fn default_memory_limit() -> u64 {
    installed_memory().min(cgroup::memory_limit().unwrap_or(u64::MAX)) / 2
}

//! This process's resident memory, without the pages of its code.

use std::fs::File;
use std::io::Read;

/// Reads the numbers after `keys` in the process's status, without allocating. A missing one is 0.
fn status<const N: usize>(keys: [&str; N]) -> [u64; N] {
    let mut buffer = [0; 4096];
    let len = File::open("/proc/self/status").and_then(|mut file| file.read(&mut buffer)).unwrap_or(0);
    keys.map(|key| {
        let line = buffer[..len].split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(key.as_bytes()));
        let digits = line.into_iter().flatten().filter(|byte| byte.is_ascii_digit());
        digits.fold(0, |number, digit| number * 10 + u64::from(digit - b'0'))
    })
}

pub(super) fn thread_count() -> u64 {
    status(["Threads:"])[0]
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Resident {
    pub(crate) now: u64,
    /// Since the process was forked.
    pub(crate) peak: u64,
}

impl Resident {
    pub(crate) fn read() -> Self {
        let [private, shared, code, peak] =
            status(["RssAnon:", "RssShmem:", "RssFile:", "VmHWM:"]).map(|kib| kib << 10);
        Self { now: private + shared, peak: peak.saturating_sub(code).max(private + shared) }
    }
}

/// The C library keeps pages that the program has freed. Its malloc would get those for nothing.
pub(crate) fn release_spare_pages() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it has no preconditions.
    if unsafe { libc::malloc_trim(0) } == 1 {
        // This starts the peak again from what is left.
        _ = std::fs::write("/proc/self/clear_refs", "5");
    }
}

/// The resident bytes of a shared mapping, whichever process touched them.
pub(crate) fn bytes_within(mapping: std::ops::Range<usize>) -> u64 {
    let page = rustix::param::page_size();
    let mut pages = vec![0u8; mapping.len().div_ceil(page)];
    // SAFETY: there is a byte for each page, and the range itself is not touched.
    unsafe { libc::mincore(std::ptr::without_provenance_mut(mapping.start), mapping.len(), pages.as_mut_ptr()) };
    (page * pages.iter().filter(|&&state| state & 1 == 1).count()) as u64
}

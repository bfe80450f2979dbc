//! This process's resident memory, without the pages of its code.

use std::fs::File;
use std::io::{self, Read};

const STATUS: &str = "/proc/self/status";

/// Reads the number after each of `keys` at the start of a line, without allocating. A line may be
/// of any length: that of a user's groups can outgrow any buffer.
fn numbers_in<const N: usize>(mut text: impl Read, keys: [&str; N]) -> io::Result<[Option<u64>; N]> {
    let mut found = [None; N];
    let mut buffer = [0; 4096];
    let (mut line, mut line_len) = ([0; 64], 0);
    loop {
        let len = text.read(&mut buffer)?;
        if len == 0 {
            return Ok(found);
        }
        for &byte in &buffer[..len] {
            if byte == b'\n' {
                let start = std::str::from_utf8(&line[..line_len]).unwrap_or_default();
                for (key, number) in keys.iter().zip(&mut found) {
                    if let Some(rest) = start.strip_prefix(key) {
                        *number = rest.split_whitespace().next().and_then(|digits| digits.parse().ok());
                    }
                }
                line_len = 0;
            } else if line_len < line.len() {
                line[line_len] = byte;
                line_len += 1;
            }
        }
    }
}

/// A figure that is missing is an error, because a zero in its place would let a leak pass.
fn required_in<const N: usize>(text: impl Read, keys: [&str; N]) -> io::Result<[u64; N]> {
    let found = numbers_in(text, keys)?;
    match found.iter().position(Option::is_none) {
        Some(missing) => Err(io::Error::other(format!("it has no `{}`", keys[missing]))),
        None => Ok(found.map(Option::unwrap_or_default)),
    }
}

fn status<const N: usize>(keys: [&str; N]) -> io::Result<[u64; N]> {
    let read = File::open(STATUS).and_then(|file| required_in(file, keys));
    read.map_err(|error| io::Error::other(format!("{STATUS} cannot be read: {error}")))
}

pub(super) fn thread_count() -> io::Result<u64> {
    Ok(status(["Threads:"])?[0])
}

pub(crate) fn is_traced() -> bool {
    status(["TracerPid:"]).is_ok_and(|[tracer]| tracer != 0)
}

/// Whether any page that this process has mapped may be in swap.
pub(super) fn has_swapped_pages() -> bool {
    let system = rustix::system::sysinfo();
    let swapped = || File::open("/proc/self/smaps_rollup").and_then(|file| required_in(file, ["Swap:"]));
    system.freeswap != system.totalswap && !matches!(swapped(), Ok([0]))
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Resident {
    pub(crate) now: u64,
    /// Since the process was forked, or the peak was reset.
    pub(crate) peak: u64,
    /// The kernel's own peak, and the pages of code that it includes.
    peak_with_code: u64,
    code: u64,
}

/// The peak over a long time, in which the kernel may take back pages of code that its own peak had counted.
#[derive(Default)]
pub(crate) struct LongPeak {
    most_code: u64,
    most_seen: u64,
}

impl LongPeak {
    pub(crate) fn after(&mut self, reading: Resident) -> u64 {
        self.most_code = self.most_code.max(reading.code);
        self.most_seen = self.most_seen.max(reading.now);
        reading.peak_with_code.saturating_sub(self.most_code).max(self.most_seen)
    }
}

impl Resident {
    pub(crate) fn read() -> io::Result<Self> {
        let [private, shared, code, peak] =
            status(["RssAnon:", "RssShmem:", "RssFile:", "VmHWM:"])?.map(|kib| kib << 10);
        Ok(Self {
            now: private + shared,
            peak: peak.saturating_sub(code).max(private + shared),
            peak_with_code: peak,
            code,
        })
    }
}

/// All the memory that this process keeps from others, to the page: what is resident or swapped and
/// has not been offered back, and its page tables.
pub(crate) fn footprint() -> io::Result<u64> {
    let [private, shared] = status(["RssAnon:", "RssShmem:"])?;
    let [tables] = numbers_in(File::open(STATUS)?, ["VmPTE:"])?;
    // The counters in the status may lag by many pages, so these are better where they can be had.
    let counted =
        File::open("/proc/self/smaps_rollup").and_then(|file| required_in(file, ["Anonymous:", "Swap:", "LazyFree:"]));
    let private =
        counted.map_or(private, |[anonymous, swapped, offered]| (anonymous + swapped).saturating_sub(offered));
    Ok((private + shared + tables.unwrap_or(0)) << 10)
}

/// Starts the peak again from what is resident now.
pub(crate) fn reset_peak() {
    _ = std::fs::write("/proc/self/clear_refs", "5");
}

/// The C library keeps pages that the program has freed. Its malloc would get those for nothing.
pub(crate) fn release_spare_pages() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `malloc_trim` has no preconditions.
    if unsafe { libc::malloc_trim(0) } == 1 {
        reset_peak();
    }
}

/// Passes the address of each resident page in `range` to `visit`. It does not allocate.
pub(crate) fn visit_resident_pages(range: std::ops::Range<usize>, mut visit: impl FnMut(usize)) {
    let page = rustix::param::page_size();
    let mut states = [0u8; 4096];
    for start in (range.start / page * page..range.end).step_by(states.len() * page) {
        let len = (range.end - start).min(states.len() * page);
        // SAFETY: there is a byte for each page, and the range itself is not touched.
        if unsafe { libc::mincore(std::ptr::without_provenance_mut(start), len, states.as_mut_ptr()) } == 0 {
            let resident = (0..len.div_ceil(page)).filter(|&index| states[index] & 1 == 1);
            resident.for_each(|index| visit(start + index * page));
        }
    }
}

/// The resident bytes of a shared mapping, whichever process touched them.
pub(crate) fn bytes_within(mapping: std::ops::Range<usize>) -> u64 {
    let mut pages = 0;
    visit_resident_pages(mapping, |_| pages += 1);
    pages * rustix::param::page_size() as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_figure_after_thousands_of_groups_is_read() {
        let groups: String = (1_000_000..1_005_000).map(|group| format!(" {group}")).collect();
        let text = format!("Name:\tRssAnon: 1\nGroups:{groups}\nRssAnon:\t   1234 kB\nThreads:\t3\n");
        assert_eq!(required_in(text.as_bytes(), ["Threads:", "RssAnon:"]).unwrap(), [3, 1234]);
    }

    #[test]
    fn code_that_is_paged_out_does_not_raise_a_long_peak() {
        let reading = |now, code| Resident { now, peak: 0, peak_with_code: 150, code };
        let mut peak = LongPeak::default();
        assert_eq!([reading(90, 50), reading(90, 10), reading(120, 10)].map(|one| peak.after(one)), [100, 100, 120]);
    }

    #[test]
    fn a_missing_figure_is_an_error() {
        let error = required_in(&b"VmHWM:\t1 kB\n"[..], ["VmHWM:", "RssAnon:"]).unwrap_err();
        assert_eq!(error.to_string(), "it has no `RssAnon:`");
    }
}

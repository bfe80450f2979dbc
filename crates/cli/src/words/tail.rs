//! Why the slowest calls were slow, in words.

use heapquake_driver::internal::show_size;
use heapquake_driver::{Cause, Run, TailCause};

use super::figures::{percent, show_nanos};

/// A second cause is named if it has this share of the time.
const NOTABLE_SHARE: f64 = 0.2;

/// As in "78% in madvise, from free".
pub(crate) fn cause(TailCause { cause, share, name, call, .. }: &TailCause) -> String {
    let what = match (cause, name.as_ref().filter(|&name| name != call)) {
        (Cause::PageFaults, _) => "in page faults".to_owned(),
        (Cause::Waiting, None) => "waiting for a lock".to_owned(),
        (Cause::Waiting, Some(name)) => format!("waiting for a lock in {name}"),
        // What a preemption interrupts is chance.
        (Cause::Preempted, None) => return format!("{} preempted", percent(*share)),
        (Cause::Preempted, Some(name)) => return format!("{} preempted by {name}", percent(*share)),
        (Cause::SystemCall, None) => "in a system call".to_owned(),
        (Cause::AllocatorCode, Some(name)) => format!("in its own {name}"),
        (_, Some(name)) => format!("in {name}"),
        (_, None) => "in its own code".to_owned(),
    };
    format!("{} {what}, from {call}", percent(*share))
}

/// As in "p99.9 41µs: 78% in madvise, from free".
pub(crate) fn tail(run: &Run) -> Option<String> {
    let (first, others) = run.tail_causes.split_first()?;
    let second = others.first().filter(|second| second.share >= NOTABLE_SHARE);
    let causes: Vec<String> = [first].into_iter().chain(second).map(cause).collect();
    Some(format!("p99.9 {}: {}", show_nanos(run.all_calls_ns.as_ref()?.p99_9 as f64), causes.join("; ")))
}

/// As in "madvise 310, mmap 2".
pub(crate) fn system_calls(run: &Run) -> String {
    let mut calls: Vec<_> = run.system_calls.iter().collect();
    calls.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
    calls.iter().map(|(name, count)| format!("{name} {count}")).collect::<Vec<_>>().join(", ")
}

pub(crate) fn size_band(up_to: u64) -> String {
    if up_to == u64::MAX { "larger".to_owned() } else { show_size(up_to) }
}

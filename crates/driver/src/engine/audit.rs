//! The checks that need every thread stopped.

use heapquake_alloc::{Heap, Usage};

use super::verify::{Filling, Rules};
use crate::fault::{Fault, FaultKind};

/// A live block: its address, and what it holds.
pub(super) type Live = (usize, Filling);

/// Sorts `live`, and finds two blocks that share a byte.
pub(super) fn find_overlap(rules: &Rules, live: &mut [Live]) -> Result<(), Fault> {
    live.sort_unstable_by_key(|&(start, _)| start);
    let with_bytes = || live.iter().filter(|(_, filling)| filling.len > 0);
    match with_bytes().zip(with_bytes().skip(1)).find(|&(&(start, filling), &(next, _))| start + filling.len > next) {
        Some((first, second)) => {
            let (first, second) = (rules.describe(first.0, first.1), rules.describe(second.0, second.1));
            Err(Fault::new(FaultKind::Overlap, format!("{first} overlaps {second}")))
        }
        None => Ok(()),
    }
}

/// Runs the heap's self-check, and matches its blocks and counters against `live`, which is sorted.
pub(super) fn check_heap(rules: &Rules, heap: &dyn Heap, live: &[Live]) -> Result<(), Fault> {
    heap.verify().map_err(|found| Fault::new(FaultKind::SelfCheck, found.to_string()))?;
    let (base, mut unmatched, mut complaint) = (heap.span().start, live.iter(), None);
    let walked = Usage::from_walk(|count| {
        heap.walk(&mut |block| {
            count(block);
            let start = base + block.offset;
            if !block.free && complaint.is_none() {
                complaint = match unmatched.next() {
                    Some(&(address, filling)) if address < start => Some(Err((address, filling))),
                    Some(&(address, filling)) if address + filling.len <= start + block.extent => None,
                    _ => Some(Ok(block)),
                };
            }
        });
    });
    let usage = heap.usage();
    let message = match complaint.or(unmatched.next().map(|&live| Err(live))) {
        Some(Ok(block)) => {
            format!(
                "the heap has a used block of {} bytes at {:#x} that matches no live block",
                block.extent,
                base + block.offset
            )
        }
        Some(Err((address, filling))) => {
            format!("{} is in no used block of the heap", rules.describe(address, filling))
        }
        None if (usage.blocks, usage.used) == (live.len(), walked.used) => return Ok(()),
        None => format!(
            "the heap counts {} blocks of {} bytes, but {} blocks of {} bytes are live",
            usage.blocks,
            usage.used,
            live.len(),
            walked.used
        ),
    };
    Err(Fault::new(FaultKind::Accounting, message))
}

/// How much of each of `parts` equal parts of the heap is in live blocks, in percent, and how many
/// bytes those parts cover: from the first live block to the last.
pub(super) fn occupancy(live: &[Live], parts: usize) -> Option<(Vec<u8>, u64)> {
    let (&(first, _), &(last, filling)) = (live.first()?, live.last()?);
    let part = (last + filling.len - first).div_ceil(parts).max(1);
    let mut filled = vec![0; parts];
    for &(start, filling) in live {
        let (start, end) = (start - first, start - first + filling.len);
        for (index, bytes) in filled.iter_mut().enumerate().take(end.div_ceil(part)).skip(start / part) {
            *bytes += end.min((index + 1) * part) - start.max(index * part);
        }
    }
    Some((filled.into_iter().map(|bytes| (bytes * 100).div_ceil(part) as u8).collect(), (part * parts) as u64))
}

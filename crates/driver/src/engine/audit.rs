//! The checks that need every thread stopped.

use heapquake_alloc::{Heap, Usage};

use super::rules::{Filling, Rules};
use crate::fault::{Fault, FaultKind, Rule};
use crate::results::HeapMap;
use crate::subject::Calls;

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

/// Changed bytes are only a symptom if two live blocks overlap.
pub(super) fn explain_by_overlap(rules: &Rules, live: &mut [Live], fault: Fault) -> Fault {
    match find_overlap(rules, live) {
        Err(cause) if fault.kind == FaultKind::Corruption => {
            Fault { kind: cause.kind, message: format!("{}; {}", fault.message, cause.message), ..fault }
        }
        _ => fault,
    }
}

/// What a subject can tell of itself: its complaint, its region's canaries, and its own check.
pub(super) fn check_subject(rules: &Rules, subject: &dyn Calls) -> Result<(), Fault> {
    if let Some(fault) = subject.complaint() {
        return Err(fault);
    }
    if let Some(region) = subject.region() {
        region.check_canaries()?;
    }
    if rules.terms.waived.enforces(Rule::Structure) {
        subject.self_check().map_err(|message| Fault::new(FaultKind::SelfCheck, message).breaking(Rule::Structure))?;
    }
    Ok(())
}

/// Also matches the heap's blocks and counters against `live`, which is sorted.
pub(super) fn check_heap(rules: &Rules, subject: &dyn Calls, live: &[Live]) -> Result<(), Fault> {
    check_subject(rules, subject)?;
    match subject.heap().filter(|_| rules.terms.waived.enforces(Rule::Structure)) {
        Some(heap) => check_structure(rules, heap, live).map_err(|fault| fault.breaking(Rule::Structure)),
        None => Ok(()),
    }
}

fn check_structure(rules: &Rules, heap: &dyn Heap, live: &[Live]) -> Result<(), Fault> {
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

/// How full each equal part of the heap is, from its first live block to its last. `live` is sorted.
pub(super) fn heap_map(live: &[Live]) -> Option<HeapMap> {
    const PARTS: usize = 256;
    let live_bytes: usize = live.iter().map(|(_, filling)| filling.len).sum();
    // Each block's place on the map. A vast gap is memory that was never used, and is left out.
    let places = || {
        live.iter().scan((live[0].0, 0), |(reached, mapped), &(start, filling)| {
            let gap = Some(start.saturating_sub(*reached)).filter(|&gap| gap <= live_bytes.max(1 << 20)).unwrap_or(0);
            (*reached, *mapped) = (start + filling.len, *mapped + gap + filling.len);
            Some(*mapped - filling.len..*mapped)
        })
    };
    let bytes = live.first().and_then(|_| places().last())?.end;
    let part = bytes.div_ceil(PARTS).max(1);
    let mut filled = vec![0; bytes.div_ceil(part)];
    for place in places() {
        for (index, bytes) in filled.iter_mut().enumerate().take(place.end.div_ceil(part)).skip(place.start / part) {
            *bytes += place.end.min((index + 1) * part) - place.start.max(index * part);
        }
    }
    let percent_live = filled.into_iter().map(|bytes| (bytes * 100).div_ceil(part) as u8).collect();
    Some(HeapMap { bytes: bytes as u64, live_bytes: live_bytes as u64, percent_live })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_map_shows_holes_and_leaves_out_vast_gaps() {
        let map =
            heap_map(&[(1000, 100), (1300, 1), (1 << 30, 211)].map(|(start, len)| (start, Filling { id: 1, len })))
                .unwrap();
        assert_eq!((map.bytes, map.live_bytes), (512, 312));
        assert_eq!(map.percent_live, [vec![100; 50], vec![0; 100], vec![100; 106]].concat());
    }
}

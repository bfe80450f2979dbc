//! The sums that the accounting pass keeps.

use std::ffi::c_long;

use serde::{Deserialize, Serialize};

use super::split::Part;
use crate::engine::time::CallKind;

/// Each list has room for this many entries from the start, so that nothing is allocated during the pass.
const ENTRIES: usize = 48;
/// Slow calls are filed by the power of two of their nanoseconds.
const OCTAVES: usize = 32;
const SLOWEST_SHARE: f64 = 0.001;

type Sums<K> = Vec<(K, u64)>;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Accounts {
    /// The nanoseconds of the slowest calls, by what they went to and by the kind of call.
    pub(crate) slow: Sums<(Part, CallKind)>,
    /// About the time of the quickest of those calls.
    pub(crate) threshold: u64,
    /// The number of each system call that any call made.
    pub(crate) system_calls: Sums<c_long>,
    /// The running time of all calls.
    pub(crate) running_nanos: u64,
    /// The processor time of the process's other threads, such as an allocator's own.
    pub(crate) rival_nanos: u64,
    pub(crate) names_system_calls: bool,
    pub(crate) has_huge_pages: bool,
}

fn add_to<K: PartialEq>(sums: &mut Sums<K>, key: K, amount: u64) {
    match sums.iter_mut().find(|(known, _)| *known == key) {
        Some((_, sum)) => *sum += amount,
        None => sums.push((key, amount)),
    }
}

struct Octave {
    calls: u64,
    parts: Sums<(Part, CallKind)>,
}

/// One thread's sums. Accounting slows calls a little, so which of them are the slowest is settled only at the end.
pub(super) struct Ledger {
    calls: u64,
    running_nanos: u64,
    octaves: [Octave; OCTAVES],
    system_calls: Sums<c_long>,
}

impl Ledger {
    pub(super) fn new() -> Self {
        let octaves = std::array::from_fn(|_| Octave { calls: 0, parts: Vec::with_capacity(ENTRIES) });
        Self { calls: 0, running_nanos: 0, octaves, system_calls: Vec::with_capacity(ENTRIES) }
    }

    pub(super) fn add_call(&mut self, running_nanos: u64) {
        self.calls += 1;
        self.running_nanos += running_nanos;
    }

    pub(super) fn add_system_calls(&mut self, number: c_long, count: u64) {
        add_to(&mut self.system_calls, number, count);
    }

    /// Counts a slow call, and returns a function that takes each part of its time.
    pub(super) fn add_slow_call(&mut self, kind: CallKind, nanos: u64) -> impl FnMut(Part, u64) {
        let octave = &mut self.octaves[(nanos.max(1).ilog2() as usize).min(OCTAVES - 1)];
        octave.calls += 1;
        move |part, nanos| add_to(&mut octave.parts, (part, kind), nanos)
    }

    pub(super) fn add(&mut self, other: &Self) {
        self.calls += other.calls;
        self.running_nanos += other.running_nanos;
        other.system_calls.iter().for_each(|&(number, count)| self.add_system_calls(number, count));
        for (sum, octave) in self.octaves.iter_mut().zip(&other.octaves) {
            sum.calls += octave.calls;
            octave.parts.iter().for_each(|&(key, nanos)| add_to(&mut sum.parts, key, nanos));
        }
    }

    /// The accounts of the slowest thousandth of the calls. The octave in which that ends counts in part.
    pub(super) fn close(self) -> Accounts {
        let mut accounts =
            Accounts { system_calls: self.system_calls, running_nanos: self.running_nanos, ..Accounts::default() };
        let mut wanted = SLOWEST_SHARE * self.calls as f64;
        for (power, octave) in self.octaves.iter().enumerate().rev().filter(|(_, octave)| octave.calls > 0) {
            let share = (wanted / octave.calls as f64).min(1.0);
            octave
                .parts
                .iter()
                .for_each(|&(key, nanos)| add_to(&mut accounts.slow, key, (share * nanos as f64) as u64));
            accounts.threshold = 1 << power;
            wanted -= octave.calls as f64;
            if wanted <= 0.0 {
                break;
            }
        }
        accounts
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_slowest_thousandth_of_the_calls_counts() {
        let (mut all, mut own) = (Ledger::new(), Ledger::new());
        (0..3000).for_each(|_| own.add_call(10));
        own.add_slow_call(CallKind::Free, 5000)(Part::PageFaults, 5000);
        (0..4).for_each(|_| own.add_slow_call(CallKind::Malloc, 600)(Part::Running, 600));
        (0..90).for_each(|_| own.add_slow_call(CallKind::Malloc, 200)(Part::Running, 200));
        all.add(&own);
        let accounts = all.close();
        assert_eq!(
            accounts.slow,
            [((Part::PageFaults, CallKind::Free), 5000), ((Part::Running, CallKind::Malloc), 1200)]
        );
        assert_eq!((accounts.threshold, accounts.running_nanos), (512, 30_000));
    }
}

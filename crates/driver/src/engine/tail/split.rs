//! Splitting the time of one slow call, by what the kernel counted during it.

use std::ffi::c_long;

use serde::{Deserialize, Serialize};

use crate::code::dispatch::SystemCallTime;
use crate::system::scheduling::Counters;

/// No preemption by another program counts for more than this.
const BRIEF_PREEMPTION: u64 = 100_000;
/// Switching threads, and refilling the caches after it, can cost a preempted call this much running time.
const SWITCH_COST: u64 = 20_000;
/// With no count of a switch, less time off the core than this is the error of the clocks.
const CLOCK_ERROR: u64 = 5_000;
/// A page fault may take this many times the median, as when it needs a page table.
const SLOW_FAULT: u64 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Part {
    PageFaults,
    /// Running time in a call that had page faults, beyond what faults of small pages explain.
    BesidePageFaults,
    SystemCall(c_long),
    /// Asleep, in a system call that could not be observed.
    Blocked,
    /// Running time in a call whose later system calls could not be observed.
    Unobserved,
    Preempted,
    /// The rest of a preemption that is not brief, and any preemption of a call that was slow without it.
    PreemptedFurther,
    /// In user space: the allocator's code, a spin loop, or an interrupt.
    Running,
}

/// Whether threads use this system call to wait for each other.
pub(crate) fn is_a_wait(number: c_long) -> bool {
    [libc::SYS_futex, libc::SYS_sched_yield].contains(&number)
}

/// What is known of one call. Times are in nanoseconds.
pub(super) struct SlowCall<I> {
    pub(super) nanos: u64,
    /// The time for which the thread was not running.
    pub(super) off_core: u64,
    pub(super) counted: Counters,
    pub(super) system_calls: I,
}

impl<I: Iterator<Item = SystemCallTime> + Clone> SlowCall<I> {
    /// Passes on each part of the call's time. A call is slow if it takes more than `threshold`.
    pub(super) fn split(&self, threshold: u64, page_fault_nanos: u64, mut add: impl FnMut(Part, u64)) {
        let Counters { page_faults, sleeps, preemptions, .. } = self.counted;
        let was_switched = sleeps + preemptions > 0;
        let off_core = if was_switched || self.off_core > CLOCK_ERROR { self.off_core.min(self.nanos) } else { 0 };
        let in_system_calls = self.system_calls.clone().map(|call| call.nanos).sum::<u64>().min(self.nanos);
        let outside = self.nanos - in_system_calls;

        // The kernel counts a yield as a preemption, but the thread chose it.
        let gave_way = sleeps > 0 || self.system_calls.clone().any(|call| call.number == libc::SYS_sched_yield);
        // One preemption falls in one place, and makes that the longer part.
        let off_core_inside = if gave_way || in_system_calls > outside { off_core.min(in_system_calls) } else { 0 };
        let off_core_outside = (off_core - off_core_inside).min(outside);
        let preempted_inside = if gave_way { 0 } else { off_core_inside };
        let kept = 1.0 - preempted_inside as f64 / in_system_calls.max(1) as f64;
        for call in self.system_calls.clone() {
            add(Part::SystemCall(call.number), (call.nanos as f64 * kept) as u64);
        }

        let mut preempted = preempted_inside;
        if sleeps > 0 && preemptions == 0 {
            add(if page_faults > 0 { Part::PageFaults } else { Part::Blocked }, off_core_outside);
        } else {
            preempted += off_core_outside;
        }
        let mut running = outside - off_core_outside;
        let in_faults = running.min(page_faults * SLOW_FAULT * page_fault_nanos);
        add(Part::PageFaults, in_faults);
        running -= in_faults;
        if preempted > 0 && running < SWITCH_COST {
            preempted += std::mem::take(&mut running);
        }
        let rest = match self.system_calls.clone().any(|call| call.ended_observation()) {
            true => Part::Unobserved,
            false if page_faults > 0 => Part::BesidePageFaults,
            false => Part::Running,
        };
        add(rest, running);

        let is_slow_anyway = self.nanos.saturating_sub(preempted) > threshold;
        let brief = if is_slow_anyway { 0 } else { preempted.min(BRIEF_PREEMPTION) };
        add(Part::Preempted, brief);
        add(Part::PreemptedFurther, preempted - brief);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MADVISE: Part = Part::SystemCall(libc::SYS_madvise);

    /// Times are in microseconds here. A call is slow above 1, and a page fault takes 1.
    fn parts(micros: u64, off_core: u64, counted: Counters, system_call: Option<(c_long, u64)>) -> Vec<(Part, u64)> {
        let system_calls =
            system_call.map(|(number, micros)| SystemCallTime { number, count: 1, nanos: 1000 * micros });
        let call = SlowCall {
            nanos: 1000 * micros,
            off_core: 1000 * off_core,
            counted,
            system_calls: system_calls.into_iter(),
        };
        let mut parts = Vec::new();
        call.split(1000, 1000, |part, nanos| parts.extend((nanos > 0).then_some((part, (nanos + 500) / 1000))));
        assert_eq!(parts.iter().map(|(_, micros)| micros).sum::<u64>(), micros);
        parts
    }

    #[test]
    fn running_time_goes_to_system_calls_then_to_faults_and_the_rest_to_the_code() {
        let faults = Counters { page_faults: 10, ..Counters::default() };
        assert_eq!(parts(50, 2, Counters::default(), None), [(Part::Running, 50)]);
        assert_eq!(parts(50, 0, faults, Some((libc::SYS_madvise, 30))), [(MADVISE, 30), (Part::PageFaults, 20)]);
        assert_eq!(parts(500, 0, faults, None), [(Part::PageFaults, 30), (Part::BesidePageFaults, 470)]);
    }

    #[cfg(target_arch = "x86_64")]
    #[test]
    fn what_follows_a_change_to_signals_is_not_the_allocators_code() {
        assert_eq!(parts(50, 0, Counters::default(), Some((libc::SYS_rt_sigprocmask, 0))), [(Part::Unobserved, 50)]);
    }

    #[test]
    fn a_preemption_is_not_blamed_on_what_it_interrupted() {
        let preempted = Counters { preemptions: 1, ..Counters::default() };
        assert_eq!(parts(3000, 2995, preempted, None), [(Part::Preempted, 100), (Part::PreemptedFurther, 2900)]);
        assert_eq!(
            parts(3040, 3000, preempted, Some((libc::SYS_madvise, 3040))),
            [(MADVISE, 40), (Part::PreemptedFurther, 3000)]
        );
    }

    #[test]
    fn a_sleep_and_a_yield_are_the_system_calls_own() {
        let slept = Counters { sleeps: 1, ..Counters::default() };
        let yielded = Counters { preemptions: 1, ..Counters::default() };
        for (counted, number) in [(slept, libc::SYS_futex), (yielded, libc::SYS_sched_yield)] {
            assert_eq!(parts(900, 890, counted, Some((number, 900))), [(Part::SystemCall(number), 900)]);
        }
        assert_eq!(parts(900, 890, slept, None), [(Part::Blocked, 890), (Part::Running, 10)]);
    }
}

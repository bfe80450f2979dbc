//! Joining the passes that explain a cell's latency.
//!
//! The accounts say exactly how much of the slow calls went to system calls, to page faults and to time off the core.
//! The samples then divide what is left between spinning and the allocator's work, and name the function.

use std::collections::{BTreeMap, HashMap};
use std::ffi::c_long;
use std::time::Duration;

use crate::cell::Cell;
use crate::code::machine;
use crate::code::names::{Functions, is_the_drivers};
use crate::engine::CallKind;
use crate::engine::tail::{Accounts, Activity, Part, Samples, is_a_wait};
use crate::host::task;
use crate::results::{Cause, Run, TailCause, Verdict};
use crate::system::link::Failure;
use crate::system::scheduling::Background;

/// With fewer calls, fewer than five lie above the 99.9th percentile.
const FEWEST_CALLS: u64 = 5000;
/// A cause with a smaller share is left out.
const LEAST_SHARE: f64 = 0.005;
/// A function is named if it has this many of an activity's samples, and a third of them.
const FEWEST_TO_NAME: usize = 3;

/// The symbols of each file that a sample fell in. Reading them takes a moment, so they are kept.
#[derive(Default)]
pub(super) struct Symbols(HashMap<String, Functions>);

impl Symbols {
    fn function_at(&mut self, (path, address): &(String, u64)) -> Option<String> {
        let (name, _) = self.0.entry(path.clone()).or_insert_with(|| Functions::of(path)).holding(*address)?;
        // A Rust allocator's code may have been inlined into the driver's loop.
        (!is_the_drivers(&name)).then(|| short_name(&name))
    }
}

/// The last two parts of a Rust or C++ function's path, without its generic arguments and its parameters.
fn short_name(name: &str) -> String {
    let mut depth = 0usize;
    let is_outside_brackets = |&letter: &char| {
        depth += usize::from("<(".contains(letter));
        let is_outside = depth == 0;
        depth = depth.saturating_sub(usize::from(">)".contains(letter)));
        is_outside
    };
    let plain: String = name.chars().filter(is_outside_brackets).collect();
    let parts: Vec<&str> = plain.split("::").filter(|part| !part.is_empty()).collect();
    parts[parts.len().saturating_sub(2)..].join("::")
}

/// The share of the allocator's running time that goes to one activity, and the function that has most of it.
type Portion = (Activity, f64, Option<String>);

fn system_call_name(number: c_long) -> String {
    syscalls::Sysno::new(number as usize).map_or_else(|| format!("system call {number}"), |call| call.name().to_owned())
}

/// The samples in system calls count only if the accounts could not see those calls.
fn portions(samples: &Samples, has_system_calls: bool, symbols: &mut Symbols) -> Vec<Portion> {
    let mut counts: BTreeMap<Activity, BTreeMap<Option<String>, usize>> = BTreeMap::new();
    let counted =
        || samples.slow.iter().filter(|(activity, _)| has_system_calls || *activity != Activity::InASystemCall);
    for (activity, place) in counted() {
        let name = place.as_ref().and_then(|place| symbols.function_at(place));
        *counts.entry(*activity).or_default().entry(name).or_default() += 1;
    }
    if counts.is_empty() {
        return vec![(Activity::Working, 1.0, None)];
    }
    let portion = |(activity, names): (Activity, BTreeMap<Option<String>, usize>)| {
        let total: usize = names.values().sum();
        let most = names.into_iter().max_by_key(|&(_, count)| count);
        let name = most.filter(|&(_, count)| count >= FEWEST_TO_NAME && 3 * count >= total).and_then(|(name, _)| name);
        (activity, total as f64 / counted().count() as f64, name)
    };
    counts.into_iter().map(portion).collect()
}

/// Some nanoseconds of the slow calls.
struct Item {
    cause: Cause,
    name: Option<String>,
    call: CallKind,
    nanos: f64,
}

/// `interrupted` is the running time that interrupts are expected to have taken from the calls.
fn items(accounts: &Accounts, portions: &[Portion], interrupted: f64, is_oversubscribed: bool) -> Vec<Item> {
    let is_running = |part| part == Part::Running || (part == Part::BesidePageFaults && !accounts.has_huge_pages);
    let total = |is_wanted: &dyn Fn(Part) -> bool| {
        accounts.slow.iter().filter(|((part, _), _)| is_wanted(*part)).map(|(_, nanos)| nanos).sum::<u64>().max(1)
            as f64
    };
    let interrupted_share = (interrupted / total(&is_running)).min(1.0);
    // Other programs' time slices say nothing of the allocator, and would outweigh all that does. So long preemptions
    // count only as far as the process's own threads can have caused them.
    let own_share = match is_oversubscribed {
        true => 1.0,
        false => (accounts.rival_nanos as f64 / total(&|part| part == Part::PreemptedFurther)).min(1.0),
    };
    let mut items = Vec::new();
    for &((part, call), nanos) in &accounts.slow {
        let mut add = |cause, name, share: f64| items.push(Item { cause, name, call, nanos: share * nanos as f64 });
        match part {
            Part::Running | Part::BesidePageFaults if is_running(part) => {
                add(Cause::Preempted, Some("interrupts".to_owned()), interrupted_share);
                for (activity, share, name) in portions {
                    let cause = match activity {
                        Activity::Working => Cause::AllocatorCode,
                        Activity::Spinning => Cause::Waiting,
                        Activity::InASystemCall => Cause::SystemCall,
                    };
                    add(cause, name.clone(), share * (1.0 - interrupted_share));
                }
            }
            // The kernel takes hundreds of times as long to zero a huge page.
            Part::PageFaults | Part::BesidePageFaults | Part::Running => add(Cause::PageFaults, None, 1.0),
            Part::SystemCall(number) if is_a_wait(number) => add(Cause::Waiting, Some(system_call_name(number)), 1.0),
            Part::SystemCall(number) => add(Cause::SystemCall, Some(system_call_name(number)), 1.0),
            Part::Unobserved => add(Cause::SystemCall, None, 1.0),
            Part::Blocked => add(Cause::Waiting, None, 1.0),
            Part::Preempted => add(Cause::Preempted, None, 1.0),
            Part::PreemptedFurther => add(Cause::Preempted, None, own_share),
        }
    }
    items
}

/// The key that has the most time among `items`.
fn heaviest<K: Ord>(items: &[&Item], key: impl Fn(&Item) -> K) -> Option<K> {
    let mut sums: BTreeMap<K, f64> = BTreeMap::new();
    items.iter().for_each(|item| *sums.entry(key(item)).or_default() += item.nanos);
    sums.into_iter().max_by(|one, other| one.1.total_cmp(&other.1)).map(|(key, _)| key)
}

/// One entry for each system call and for each other cause, the largest first.
fn causes(items: &[Item]) -> Vec<TailCause> {
    let total: f64 = items.iter().map(|item| item.nanos).sum();
    let mut entries: BTreeMap<_, Vec<&Item>> = BTreeMap::new();
    for item in items {
        entries
            .entry((item.cause, item.name.as_ref().filter(|_| item.cause == Cause::SystemCall)))
            .or_default()
            .push(item);
    }
    let entry = |((cause, _), items): (_, Vec<&Item>)| TailCause {
        cause,
        share: (1000.0 * items.iter().map(|item| item.nanos).sum::<f64>() / total).round() / 1000.0,
        name: heaviest(&items, |item| item.name.clone()).flatten(),
        call: heaviest(&items, |item| item.call).map_or("", |call| CallKind::NAMES[call as usize]).to_owned(),
    };
    let mut causes: Vec<TailCause> =
        entries.into_iter().map(entry).filter(|cause| cause.share >= LEAST_SHARE).collect();
    causes.sort_by(|one, other| other.share.total_cmp(&one.share));
    causes
}

/// Adds to `run` where its latency lies, and why its tail is slow.
pub(super) fn explain(cell: &Cell, budget: Duration, symbols: &mut Symbols, run: &mut Run) -> Result<(), Failure> {
    // A paced latency includes the delay of earlier calls, which these passes would not explain.
    let is_explicable = run.verdict == Verdict::Pass && run.paced_rate.is_none() && run.ops >= FEWEST_CALLS;
    let Some(threshold) = run.all_calls_ns.as_ref().filter(|_| is_explicable).map(|latency| latency.p99_9) else {
        return Ok(());
    };
    let slices = cell.pass(task::Slices {}, budget)?;
    (run.latency_by_size, run.latency_by_group, run.latency_over_time) =
        (slices.by_size, slices.by_group, slices.over_time);
    if !machine::IS_SUPPORTED {
        return Ok(());
    }
    // These passes interrupt the allocator with signals, so no verdict may rest on them.
    let cause = match find_causes(cell, budget, threshold, symbols, run) {
        outcome @ (Ok(()) | Err(Failure::Interrupted)) => return outcome,
        Err(Failure::Fault(fault)) => fault.message,
        Err(Failure::Unable(cause) | Failure::SystemRefused(cause) | Failure::GaveUp(cause)) => cause,
        Err(Failure::OverTheLimit) => "it was stopped at the memory limit".to_owned(),
        Err(Failure::TrapBlocked) => "a thread blocks a signal".to_owned(),
    };
    run.warnings.push(format!("its tail has no cause, since a pass that uses signals failed: {cause}"));
    Ok(())
}

fn find_causes(
    cell: &Cell,
    budget: Duration,
    threshold: u64,
    symbols: &mut Symbols,
    run: &mut Run,
) -> Result<(), Failure> {
    let background = Background::get();
    let accounts = cell.pass(task::Accounts { threshold, page_fault_nanos: background.page_fault_nanos }, budget)?;
    let threshold = threshold.max(accounts.threshold);
    let samples = cell.pass(task::Samples { threshold }, budget)?;
    let portions = portions(&samples, !accounts.names_system_calls, symbols);
    let interrupted = background.share_of_interruptions(threshold) * accounts.running_nanos as f64;
    run.tail_causes = causes(&items(&accounts, &portions, interrupted, run.oversubscribed));
    run.system_calls = accounts.system_calls.iter().map(|&(number, count)| (system_call_name(number), count)).collect();
    run.waiting_share = samples.waiting_share.filter(|_| cell.plan.programs.len() > 1);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn explained(
        slow: &[(Part, u64)],
        has_huge_pages: bool,
        interrupted: f64,
        is_oversubscribed: bool,
    ) -> Vec<(Cause, f64, String)> {
        let slow = slow.iter().map(|&(part, nanos)| ((part, CallKind::Free), nanos)).collect();
        let accounts = Accounts { slow, has_huge_pages, ..Accounts::default() };
        let portions = [(Activity::Working, 0.75, Some("sweep".to_owned())), (Activity::Spinning, 0.25, None)];
        let causes = causes(&items(&accounts, &portions, interrupted, is_oversubscribed));
        causes.into_iter().map(|entry| (entry.cause, entry.share, entry.name.unwrap_or_default())).collect()
    }

    #[test]
    fn a_long_name_keeps_its_last_two_parts() {
        let names =
            ["sweep", "a::Layer<I, (u8, B<C>)>::split", "<a::Tlsf as a::Strategy>::free", "tc::Span::Carve(int)"];
        assert_eq!(names.map(short_name), ["sweep", "Layer::split", "free", "Span::Carve"]);
    }

    #[test]
    fn waits_are_one_cause_and_each_other_system_call_is_its_own() {
        let calls =
            [(libc::SYS_futex, 250), (libc::SYS_madvise, 150), (libc::SYS_munmap, 100), (libc::SYS_sched_yield, 100)];
        let slow: Vec<_> = calls
            .map(|(number, nanos)| (Part::SystemCall(number), nanos))
            .into_iter()
            .chain([(Part::Running, 400)])
            .collect();
        let expected = [
            (Cause::Waiting, 0.45, "futex"),
            (Cause::AllocatorCode, 0.3, "sweep"),
            (Cause::SystemCall, 0.15, "madvise"),
            (Cause::SystemCall, 0.1, "munmap"),
        ];
        assert_eq!(
            explained(&slow, false, 0.0, false),
            expected.map(|(cause, share, name)| (cause, share, name.to_owned()))
        );
    }

    #[test]
    fn the_machines_own_noise_is_not_the_allocators_code() {
        let first =
            |slow, interrupted, is_oversubscribed| explained(slow, false, interrupted, is_oversubscribed).remove(0);
        assert_eq!(first(&[(Part::Running, 1000)], 900.0, false), (Cause::Preempted, 0.9, "interrupts".to_owned()));
        let beside_others = [(Part::Preempted, 100), (Part::PreemptedFurther, 9000), (Part::PageFaults, 900)];
        assert_eq!(first(&beside_others, 0.0, true), (Cause::Preempted, 0.91, String::new()));
        assert_eq!(first(&beside_others, 0.0, false), (Cause::PageFaults, 0.9, String::new()));
    }

    #[test]
    fn a_long_fault_is_a_huge_page_only_in_a_process_that_has_some() {
        let first = |has_huge_pages| {
            explained(&[(Part::PageFaults, 3), (Part::BesidePageFaults, 200)], has_huge_pages, 0.0, false)[0].0
        };
        assert_eq!([first(true), first(false)], [Cause::PageFaults, Cause::AllocatorCode]);
    }
}

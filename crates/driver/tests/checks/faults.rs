use std::time::Duration;

use heapquake_driver::{Allocator, Check, Fault, FaultKind, Verdict};

use crate::broken::{Broken, Bug, Unlocked};
use crate::{profile, unhurried};

const CHURN: &str = "ops = 20_000\nlive = 1000\nmix = { malloc = 6, calloc = 2, realloc = 2 }\n";
const ALIGNED: &str = "alignments = [64]\nsizes = { distribution = 'uniform', min = 1, max = 900 }";

fn inspectable(bug: Bug) -> Allocator<'static> {
    Allocator::heap("broken", move |size| Broken::new(bug, size))
}

fn opaque(bug: Bug) -> Allocator<'static> {
    Allocator::fresh("broken", move || Broken::new(bug, 1 << 20).unwrap())
}

#[track_caller]
fn caught(allocator: Allocator, more_keys: &str, kind: FaultKind) -> Fault {
    let timeout = Duration::from_secs(if kind == FaultKind::Hang { 2 } else { 120 });
    let comparison = unhurried().timeout(timeout).workload(profile(&format!("{CHURN}{more_keys}")));
    let run = comparison.allocator(allocator).run().unwrap().runs.remove(0);
    assert_eq!((run.verdict, run.ops_per_second), (Verdict::Fail, None));
    let fault = run.fault.unwrap();
    assert_eq!(fault.kind, kind, "{fault}");
    assert_eq!(fault.command.as_deref(), Some("heapquake run test -a broken -t 1 --seed 1"));
    fault
}

#[test]
fn the_heap_passes_with_no_bug_in_it() {
    let comparison = unhurried().workload(profile(&format!("{CHURN}{ALIGNED}"))).threads([1, 3]);
    for allocator in [inspectable(Bug::None), opaque(Bug::None)] {
        let results = comparison.clone().allocator(allocator).run().unwrap();
        assert!(results.runs.iter().all(|run| run.verdict == Verdict::Pass), "{:?}", results.faults().next());
    }
}

#[test]
fn misaligned() {
    assert!(
        caught(opaque(Bug::IgnoresAlignment), ALIGNED, FaultKind::Misaligned).message.contains("not aligned to 64")
    );
    assert!(caught(opaque(Bug::ReallocDropsAlignment), ALIGNED, FaultKind::Misaligned).message.contains("realloc"));
}

#[test]
fn out_of_bounds() {
    assert_eq!(caught(inspectable(Bug::StraysFromItsRegion), "", FaultKind::OutOfBounds).operation, Some(500));
    caught(opaque(Bug::None).region(0x1000..0x2000), "", FaultKind::OutOfBounds);
}

#[test]
fn overlap() {
    for bug in [Bug::RepeatsAnAddress, Bug::OverlapsSlightly] {
        let message = caught(opaque(bug), "", FaultKind::Overlap).message;
        assert!(
            message.contains("operation 499 of thread 0") && message.contains("operation 500 of thread 0"),
            "{message}"
        );
    }
}

#[test]
fn corruption_names_the_thread_the_address_and_the_bytes() {
    let fault = caught(opaque(Bug::FreeScribbles), "", FaultKind::Corruption);
    assert_eq!(fault.thread, Some(0));
    for part in ["1 of 100 bytes differ, from offset 50 (0x", "expected ", "found "] {
        assert!(fault.message.contains(part), "{fault}");
    }
}

#[test]
fn realloc_contents() {
    assert!(caught(opaque(Bug::ReallocCopiesTooLittle), "", FaultKind::ReallocContents).message.contains("offset 99"));
    assert!(
        caught(opaque(Bug::FailedReallocScribbles), "", FaultKind::ReallocContents).message.contains("failed realloc")
    );
}

#[test]
fn calloc_not_zero() {
    caught(opaque(Bug::CallocSkipsZeroing), "", FaultKind::CallocNotZero);
}

#[test]
fn self_check() {
    caught(inspectable(Bug::OverwritesAHeader), "", FaultKind::SelfCheck);
}

#[test]
fn accounting() {
    assert!(
        caught(inspectable(Bug::MiscountsBlocks), "", FaultKind::Accounting).message.contains("counts 1001 blocks")
    );
    assert!(
        caught(inspectable(Bug::ForgetsToFree), "", FaultKind::Accounting).message.contains("matches no live block")
    );
}

#[test]
fn lost_capacity() {
    caught(opaque(Bug::ForgetsToFree), "", FaultKind::LostCapacity);
}

#[test]
fn crash() {
    let fault = caught(inspectable(Bug::Crashes), "", FaultKind::Crash);
    assert!(fault.message.contains("signal 11") && fault.message.contains("address 0x10"), "{fault}");
    assert_eq!((fault.thread, fault.operation), (Some(0), Some(500)));
    assert!(caught(inspectable(Bug::Panics), "", FaultKind::Crash).message.contains("out of cheese"));
}

#[test]
fn hang() {
    assert_eq!(caught(inspectable(Bug::Hangs), "", FaultKind::Hang).operation, Some(500));
}

#[test]
fn a_crash_fails_its_own_cell_alone() {
    let comparison = unhurried().allocator(inspectable(Bug::Crashes)).allocator(Allocator::parse("tlsf").unwrap());
    let results = comparison.workload(profile(CHURN)).run().unwrap();
    assert_eq!([results.runs[0].verdict, results.runs[1].verdict], [Verdict::Fail, Verdict::Pass]);
}

#[test]
fn a_missing_lock_passes_alone_and_is_caught_with_two_threads() {
    let check = Check::new()
        .shrink_time(Duration::ZERO)
        .workload(profile("ops = 200_000\nlive = 200"))
        .duration(Duration::from_secs(300));
    let verdict =
        |check: Check| check.run_all(&[Allocator::fresh("unlocked", Unlocked::new)], |_| ()).unwrap().runs.remove(0);
    assert_eq!(verdict(check.clone().threads([1]).seeds(2)).verdict, Verdict::Pass);
    assert_eq!(verdict(check.threads([2]).fail_fast(true)).fault.unwrap().kind, FaultKind::Overlap);
}

#[test]
fn a_fault_in_a_rare_group_of_a_late_phase_is_found_and_shrunk() {
    let keys = "live = 20\n\
                [[group]]\nname = 'busy'\nthreads = 2\nweight = 50\nfreed_by = { rare = 0.1 }\nqueue = 4\n\
                [[group]]\nname = 'rare'\nfreed_by = 'busy'\nqueue = 1\nphase = [{}, { alignments = 4096 }]\n\
                [[phase]]\nops = 20_000\ngroups = 'busy'\n[[phase]]\nops = 2_000";
    let check = Check::new().workload(profile(keys)).seeds(1).timeout(Duration::from_secs(120));
    let run = check.run_all(&[opaque(Bug::IgnoresAlignment)], |_| ()).unwrap().runs.remove(0);
    let fault = run.fault.unwrap();
    assert_eq!(fault.kind, FaultKind::Misaligned, "{fault}");
    assert!(fault.shrunk.is_some_and(|shrunk| shrunk.script.lines().count() < 6));
}

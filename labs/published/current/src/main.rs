//! Current releases, each of which must get the verdict that docs/findings.md gives it.

#[cfg(test)]
mod confirm;
mod heaps;
#[cfg(test)]
#[path = "../../known.rs"]
mod known;
#[path = "../../lab.rs"]
mod lab;
#[path = "../../tlsf.rs"]
mod tlsf;

use std::process::ExitCode;

use heapquake_driver::FaultKind::Misaligned;

static GLOBAL_TLSF: rlsf::GlobalTlsf = rlsf::GlobalTlsf::new();

fn main() -> ExitCode {
    let mut survey = lab::Survey::default();
    survey.expect("linked_list_allocator 0.10.6", &[], &lab::linked_list());
    survey.expect("rlsf 0.2.3, Tlsf", &[], &tlsf::LockedTlsf::new());
    survey.expect("rlsf 0.2.3, GlobalTlsf", &[], &GLOBAL_TLSF);
    survey.expect("talc 5.2.0", &[], &heaps::talc());
    survey.expect("buddy_system_allocator 0.13.0", &[], &heaps::buddy_system());
    survey.expect("buddy-alloc 0.6.0", &[Misaligned], &heaps::buddy_alloc());
    survey.expect("good_memory_allocator 0.1.7", &[], heaps::good_memory());
    survey.expect("dlmalloc 0.2.14", &[], &dlmalloc::GlobalDlmalloc);
    survey.expect("rpmalloc 0.2.2", &[], &rpmalloc::RpMalloc);
    survey.expect("mimalloc 0.1.52", &[], &mimalloc::MiMalloc);
    survey.finish()
}

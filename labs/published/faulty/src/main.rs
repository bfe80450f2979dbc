//! Releases with known bugs, each of which the default check must find.

#[cfg(test)]
mod confirm;
#[cfg(test)]
#[path = "../../known.rs"]
mod known;
#[path = "../../lab.rs"]
mod lab;
#[path = "../../tlsf.rs"]
mod tlsf;

use std::process::ExitCode;

use heapquake_driver::FaultKind::{LostCapacity, ReallocContents, UnboundedGrowth};

static WEE: wee_alloc::WeeAlloc = wee_alloc::WeeAlloc::INIT;

fn main() -> ExitCode {
    let mut survey = lab::Survey::default();
    survey.expect("linked_list_allocator 0.10.3", &[LostCapacity], &lab::linked_list());
    survey.expect("rlsf 0.1.0", &[ReallocContents], &tlsf::LockedTlsf::new());
    survey.expect("wee_alloc 0.4.5", &[UnboundedGrowth], &WEE);
    survey.finish()
}

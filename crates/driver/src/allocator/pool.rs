//! Libraries that put a heap on a pool, through the functions of `heapquake_pool.h`.

use std::rc::Rc;

use super::capabilities::{Capabilities, Threads};
use super::definition::{Allocator, Extent, new_region};
use crate::engine::{Factory, Maker};
use crate::subject::pool::{POOL_ALIGN, PoolSubject};
use crate::subject::{Contract, Promises};
use crate::system::guarded::Placement;

/// A malloc-lab solution asks for memory with an `int`.
const LARGEST_IN_A_LAB: u64 = 1 << 30;

fn defines(exports: &[&str], function: &str) -> bool {
    exports.contains(&&*format!("heapquake_pool_{function}"))
}

pub(super) fn is_a_pool_library(exports: &[&str]) -> bool {
    defines(exports, "create")
}

fn factory(file: &str, placement: Placement, needs_a_lock: bool) -> Rc<dyn Factory> {
    let file = file.to_owned();
    Rc::new(Maker(Box::new(move |size| {
        // SAFETY: the user named it as an allocator, and subjects are made only in the process of a job.
        unsafe { PoolSubject::open(&file, new_region(size, placement)?, needs_a_lock, placement.is_dirty) }
    })))
}

pub(super) fn open(file: &str, exports: &[&str]) -> Result<Allocator<'static>, String> {
    if let Some(missing) = ["malloc", "free"].into_iter().find(|function| !defines(exports, function)) {
        return Err(format!("it defines `heapquake_pool_create`, but no `heapquake_pool_{missing}`"));
    }
    let is_a_lab = defines(exports, "is_a_malloc_lab_solution");
    let threads = match defines(exports, "is_thread_safe") {
        true => Threads::Any,
        false if is_a_lab => Threads::One,
        false => Threads::Locked,
    };
    let placement = Placement { is_odd: !is_a_lab, is_low: is_a_lab, ..Placement::HOSTILE };
    let capabilities = Capabilities {
        threads,
        placement: Some(placement),
        max_size: is_a_lab.then_some(LARGEST_IN_A_LAB),
        only_grows: defines(exports, "used"),
        reports_use: defines(exports, "used"),
        ..Capabilities::default()
    };
    let max_align = (!defines(exports, "memalign")).then_some(POOL_ALIGN);
    let promises = Promises { contract: Contract::Rust { natural: POOL_ALIGN }, max_align };
    let measured_factory =
        Some(factory(file, Placement { is_low: is_a_lab, ..Placement::PLAIN }, threads == Threads::Locked));
    let unlocked = Allocator::new(factory(file, placement, false), promises, Extent::HeapSize);
    Ok(Allocator { capabilities, measured_factory, needs_a_fork: true, ..unlocked })
}

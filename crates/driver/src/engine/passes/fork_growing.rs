//! The pass that forks while a new heap grows.
//!
//! Some locks are taken only to reserve or to commit more address space, which a steady load soon stops doing.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use super::pass::Pass;
use super::verifying::Verified;
use crate::call::Align;
use crate::engine::factory::Subject;
use crate::system::child::Child;
use crate::system::link::Failure;
use crate::system::usage::peak_resident_kib;
use crate::system::watch::Watch;

const THREADS: usize = 2;
const CHILDREN: usize = 4;
const BLOCKS: usize = 64;
/// The blocks are not touched. An allocator that fills them itself is asked for no more beyond this.
const MOST_RESIDENT_KIB: i64 = 128 << 10;

/// Returns how many requests were served. The blocks end with the process.
fn grow(subject: &dyn Subject, size: usize) -> u64 {
    let limit = peak_resident_kib() + MOST_RESIDENT_KIB;
    let requests = (0..BLOCKS).take_while(|_| peak_resident_kib() < limit);
    requests.filter(|_| !subject.malloc(size, Align::NATURAL).is_null()).count() as u64
}

fn wait_until(is_done: impl Fn() -> bool) {
    while !is_done() {
        std::thread::yield_now();
    }
}

impl Pass<'_> {
    pub(crate) fn forking_while_growing(&self, size: usize, timeout: Duration) -> Result<Verified, Failure> {
        if !self.link.is_in_a_child() {
            return Err(Failure::Unable("the heap's blocks can be left only in a process of its own".to_owned()));
        }
        let (subject, _) = self.subject()?;
        // A fork during the very first call could come before the allocator has registered its handlers.
        subject.serves(1);
        let watch = Watch::new()?;
        let ready = AtomicUsize::new(0);
        let has_begun = AtomicBool::new(false);
        let is_over = AtomicBool::new(false);
        // A thread's start and exit use the driver's own heap, so no fork may overlap them.
        let work = || {
            ready.fetch_add(1, SeqCst);
            wait_until(|| has_begun.load(SeqCst));
            let served = grow(&*subject, size);
            wait_until(|| is_over.load(SeqCst));
            served
        };
        let (children, served) = std::thread::scope(|scope| {
            let threads: Vec<_> =
                (0..THREADS).filter_map(|_| std::thread::Builder::new().spawn_scoped(scope, work).ok()).collect();
            wait_until(|| ready.load(SeqCst) == threads.len());
            has_begun.store(true, SeqCst);
            // A system that does not overcommit may refuse to fork so large a process.
            let fork = |_| Child::start(&watch, || _ = grow(&*subject, size)).ok();
            let children: Vec<Child> = (0..CHILDREN).filter_map(fork).collect();
            is_over.store(true, SeqCst);
            (children, threads.into_iter().filter_map(|thread| thread.join().ok()).sum())
        });
        for child in children {
            self.await_child(child, timeout)?;
        }
        Ok(Verified { ops: served, served, ..Verified::default() })
    }
}

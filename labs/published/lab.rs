//! What the two packages share: memory for bounded heaps, and a runner that compares verdicts.

use std::alloc::{self, GlobalAlloc, Layout};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use heapquake_driver::{Check, FaultKind};

/// The size of each bounded heap.
pub const HEAP: usize = 4 << 20;

/// `HEAP` page-aligned bytes that are never freed.
pub fn arena() -> *mut u8 {
    let layout = layout(HEAP, 4096);
    // SAFETY: the size is not zero.
    let start = unsafe { alloc::alloc(layout) };
    if start.is_null() { alloc::handle_alloc_error(layout) } else { start }
}

/// Panics if the two make no layout.
pub fn layout(size: usize, align: usize) -> Layout {
    Layout::from_size_align(size, align).expect("a valid layout")
}

/// Both versions of the crate are set up alike.
pub fn linked_list() -> linked_list_allocator::LockedHeap {
    // SAFETY: the arena is this heap's alone, for ever.
    unsafe { linked_list_allocator::LockedHeap::new(arena(), HEAP) }
}

/// Checks the allocators named on the command line, or all of them.
#[derive(Default)]
pub struct Survey {
    checked: usize,
    surprises: usize,
}

impl Survey {
    /// `expected` is the kinds of fault that count as the known one, and empty for a pass.
    pub fn expect<A: GlobalAlloc + Sync>(&mut self, name: &str, expected: &[FaultKind], allocator: &A) {
        let wanted: Vec<String> = std::env::args().skip(1).collect();
        if !wanted.is_empty() && !wanted.iter().any(|word| name.contains(word)) {
            return;
        }
        let (verdict, whole) = timed(|| heapquake_driver::check(allocator));
        let met = match verdict {
            Ok(()) => {
                println!("{name}: pass in {whole:.2?}");
                expected.is_empty()
            }
            Err(fault) => {
                // The default check also shrinks, so the search alone takes a run of its own.
                let (again, search) = timed(|| Check::new().shrink_time(Duration::ZERO).run(allocator));
                let search = if again.is_err() { format!("in {search:.2?}") } else { "in one run of two".into() };
                println!("{name}: found {search}, {whole:.2?} with shrinking");
                fault.to_string().lines().for_each(|line| println!("    {line}"));
                expected.contains(&fault.kind)
            }
        };
        if !met {
            println!(
                "    UNEXPECTED: {}",
                expected.first().map_or("it should pass".into(), |kind| format!("it should show {kind}"))
            );
        }
        self.checked += 1;
        self.surprises += usize::from(!met);
    }

    pub fn finish(self) -> ExitCode {
        println!("{} checked, {} unexpected", self.checked, self.surprises);
        if self.checked > 0 && self.surprises == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }
}

fn timed<T>(work: impl FnOnce() -> T) -> (T, Duration) {
    let started = Instant::now();
    (work(), started.elapsed())
}

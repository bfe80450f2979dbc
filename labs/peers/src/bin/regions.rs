//! The strategies against other heaps for a fixed region, with no lock on any of them.
//! An argument picks the races whose titles hold it.

use std::alloc::Layout;
use std::ptr::{NonNull, null_mut};

use heapquake_alloc::{Buddy, FirstFit, Region, Strategy, Tlsf};
use heapquake_driver::{Allocator, Comparison, Workload};
use peers::{Contender, FILL_REGION, churn, fill, summary};

const ROUNDS: u64 = 31;
const REGION: usize = 256 << 20;

fn layout(size: usize) -> Layout {
    // SAFETY: sizes here are at most 4096.
    unsafe { Layout::from_size_align_unchecked(size, 8) }
}

struct Ours<S>(S);

impl<S: Strategy> Contender for Ours<S> {
    fn malloc(&mut self, size: usize) -> *mut u8 {
        self.0.allocate(layout(size)).map_or(null_mut(), NonNull::as_ptr)
    }

    unsafe fn free(&mut self, block: *mut u8, size: usize) {
        // SAFETY: the caller's promise.
        unsafe { self.0.deallocate(NonNull::new_unchecked(block), layout(size)) }
    }
}

/// Declares a peer: a heap, with the region that it lives in.
macro_rules! peer {
    ($name:ident($type:ty), |$start:ident, $len:ident| $new:expr, |$heap:ident, $layout:ident, $block:ident| $malloc:expr, $free:expr) => {
        struct $name($type, #[expect(dead_code, reason = "it keeps the memory mapped")] Region<'static>);

        impl $name {
            fn new($len: usize) -> Self {
                let region = Region::anonymous($len).unwrap();
                let $start = region.start();
                // SAFETY: the region is the heap's alone, and outlives it.
                Self(unsafe { $new }, region)
            }
        }

        impl Contender for $name {
            fn malloc(&mut self, size: usize) -> *mut u8 {
                let ($heap, $layout) = (&mut self.0, layout(size));
                $malloc.map_or(null_mut(), NonNull::as_ptr)
            }

            unsafe fn free(&mut self, block: *mut u8, size: usize) {
                // SAFETY: the caller's promise.
                unsafe {
                    let ($heap, $layout, $block) = (&mut self.0, layout(size), NonNull::new_unchecked(block));
                    $free
                }
            }
        }
    };
}

peer!(
    Talc(talc::base::Talc<talc::source::Manual, talc::DefaultBinning>),
    |start, len| {
        let mut heap = talc::base::Talc::new(talc::source::Manual);
        heap.claim(start.as_ptr(), len).unwrap();
        heap
    },
    // SAFETY: no size is zero.
    |heap, layout, block| unsafe { heap.allocate(layout) },
    heap.deallocate(block.as_ptr(), layout)
);

peer!(
    Rlsf(Box<rlsf::Tlsf<'static, u32, u32, 24, 32>>),
    |start, len| {
        let mut heap = Box::new(rlsf::Tlsf::new());
        heap.insert_free_block_ptr(NonNull::slice_from_raw_parts(start, len));
        heap
    },
    |heap, layout, block| heap.allocate(layout),
    heap.deallocate(block, layout.align())
);

peer!(
    BuddySystem(buddy_system_allocator::Heap<32>),
    |start, len| {
        let mut heap = buddy_system_allocator::Heap::empty();
        heap.init(start.as_ptr().expose_provenance(), len);
        heap
    },
    |heap, layout, block| heap.alloc(layout).ok(),
    heap.dealloc(block, layout)
);

peer!(
    LinkedList(linked_list_allocator::Heap),
    |start, len| linked_list_allocator::Heap::new(start.as_ptr(), len),
    |heap, layout, block| heap.allocate_first_fit(layout).ok(),
    heap.deallocate(block, layout)
);

fn ours<S, E: std::fmt::Debug>(new: fn(Region<'static>) -> Result<S, E>, len: usize) -> Ours<S> {
    Ours(new(Region::anonymous(len).unwrap()).unwrap())
}

/// Each round gives our time for a call, and then those of the peers.
fn race<const N: usize>(title: &str, round: impl Fn(u64) -> [f64; N]) {
    if !std::env::args().skip(1).all(|wanted| title.contains(&wanted)) {
        return;
    }
    let rounds: Vec<[f64; N]> = (0..ROUNDS).map(round).collect();
    let column = |contender: usize| rounds.iter().map(move |times| times[contender]);
    let total = |contender: usize| column(contender).map(f64::ln).sum::<f64>();
    let fastest = (1..N).min_by(|&one, &other| total(one).total_cmp(&total(other))).unwrap();
    println!("{title}: {}×", summary(rounds.iter().map(|times| times[fastest] / times[0])));
    println!("    ns a call: {}", (0..N).map(|contender| summary(column(contender))).collect::<Vec<_>>().join(", "));
}

fn sharing() {
    let churn = "threads = 2\nlive = 10_000\nsizes = { distribution = 'log-uniform', min = 16, max = 4096 }";
    let comparison = Comparison::new().workload(Workload::from_text("churn", churn).unwrap()).repeats(ROUNDS as usize);
    let specs = ["tlsf+arenas", "tlsf+mutex"].map(|spec| Allocator::parse(spec).unwrap());
    let runs = specs.into_iter().fold(comparison, Comparison::allocator).run().unwrap().runs;
    race("tlsf+arenas against tlsf+mutex, 2 threads", |round| [0, 1].map(|cell| 1e9 / runs[cell].repeats[round as usize].ops_per_second));
}

fn main() {
    const PAIRS: usize = 500_000;
    for live in [10_000, 100_000] {
        race(&format!("tlsf against the faster of talc and rlsf, {live} live"), |seed| {
            [
                churn(&mut ours(Tlsf::new, REGION), live, PAIRS, seed, || ()),
                churn(&mut Talc::new(REGION), live, PAIRS, seed, || ()),
                churn(&mut Rlsf::new(REGION), live, PAIRS, seed, || ()),
            ]
        });
    }
    let fills = |fill: fn(u64) -> f64| summary((0..ROUNDS).map(fill));
    println!("fill, %: tlsf {}", fills(|seed| fill(&mut ours(Tlsf::new, FILL_REGION), seed)));
    println!("    talc {}", fills(|seed| fill(&mut Talc::new(FILL_REGION), seed)));
    println!("    rlsf {}", fills(|seed| fill(&mut Rlsf::new(FILL_REGION), seed)));
    for live in [10_000, 100_000] {
        race(&format!("buddy against buddy_system_allocator, {live} live"), |seed| {
            [
                churn(&mut ours(Buddy::new, REGION), live, PAIRS / 2, seed, || ()),
                churn(&mut BuddySystem::new(REGION), live, PAIRS / 2, seed, || ()),
            ]
        });
    }
    race("first-fit against linked_list_allocator, 10000 live", |seed| {
        [
            churn(&mut ours(FirstFit::new, REGION), 10_000, PAIRS / 25, seed, || ()),
            churn(&mut LinkedList::new(REGION), 10_000, PAIRS / 25, seed, || ()),
        ]
    });
    sharing();
}

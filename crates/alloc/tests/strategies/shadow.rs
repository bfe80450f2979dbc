use std::alloc::Layout;
use std::mem::MaybeUninit;
use std::ptr::NonNull;

use heapquake_alloc::{BestFit, Buddy, FirstFit, Geometry, Region, Slab, Split, Strategy, Tlsf, Usage};
use proptest::prelude::{any, prop_oneof, proptest};
use proptest::strategy::Strategy as Generator;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Step {
    Allocate { size: usize, align: usize, zeroed: bool },
    Free(usize),
    Resize(usize, usize),
}

pub(crate) fn steps() -> impl Generator<Value = Vec<Step>> {
    let size = || {
        let absurd = (20..63u32, 0..40usize).prop_map(|(bit, less)| (2 << bit) - 1 - less);
        prop_oneof![20 => 0..200usize, 8 => 0..5000usize, 2 => 0..70_000usize, 1 => absurd]
    };
    let align = prop_oneof![12 => 0..5u32, 4 => 5..14u32, 1 => 14..63u32];
    let step = prop_oneof![
        5 => (size(), align, any::<bool>())
            .prop_map(|(size, align, zeroed)| Step::Allocate { size, align: 1 << align, zeroed }),
        3 => any::<usize>().prop_map(Step::Free),
        2 => (any::<usize>(), size()).prop_map(|(which, size)| Step::Resize(which, size)),
    ];
    proptest::collection::vec(step, 0..400)
}

struct Live {
    block: NonNull<u8>,
    layout: Layout,
    fill: u8,
}

impl Live {
    fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the block is live, and ours.
        unsafe { std::slice::from_raw_parts_mut(self.block.as_ptr(), self.layout.size()) }
    }

    fn assert_holds(&mut self, len: usize, byte: u8) {
        assert!(self.bytes()[..len].iter().all(|&found| found == byte));
    }
}

fn assert_agrees(heap: &impl Strategy, live: &[Live]) {
    heap.verify().unwrap();
    assert_eq!(heap.usage(), Usage::from_walk(|visit| heap.walk(visit)));
    let mut used = Vec::new();
    heap.walk(&mut |block| used.extend((!block.free).then_some(block)));
    let mut live: Vec<_> = live.iter().map(|live| (live.block.addr().get(), live.layout)).collect();
    live.sort_by_key(|&(address, _)| address);
    assert_eq!(used.len(), live.len());
    for (block, (address, layout)) in used.iter().zip(live) {
        let start = heap.span().start + block.offset;
        assert!(start <= address && address + layout.size() <= start + block.extent);
        assert!(start + block.extent <= heap.span().end);
        assert_eq!(address % layout.align(), 0);
    }
}

fn play(mut heap: impl Strategy, steps: &[Step]) {
    let mut live: Vec<Live> = Vec::new();
    let free_at_first = heap.usage().largest_free;
    for (number, &step) in steps.iter().enumerate() {
        let fill = number as u8 | 1;
        match step {
            Step::Allocate { size, align, zeroed } => {
                let Ok(layout) = Layout::from_size_align(size, align) else { continue };
                let block = if zeroed { heap.allocate_zeroed(layout) } else { heap.allocate(layout) };
                if let Some(block) = block {
                    let mut new = Live { block, layout, fill };
                    new.assert_holds(if zeroed { size } else { 0 }, 0);
                    new.bytes().fill(fill);
                    live.push(new);
                }
            }
            Step::Free(which) if !live.is_empty() => {
                let mut old = live.swap_remove(which % live.len());
                old.assert_holds(old.layout.size(), old.fill);
                // SAFETY: it is live, with this layout.
                unsafe { heap.deallocate(old.block, old.layout) }
            }
            Step::Resize(which, size) if !live.is_empty() => {
                let which = which % live.len();
                let old = &mut live[which];
                // SAFETY: it is live, with this layout.
                if let Some(block) = unsafe { heap.reallocate(old.block, old.layout, size) } {
                    let kept = size.min(old.layout.size());
                    (old.block, old.layout) = (block, Layout::from_size_align(size, old.layout.align()).unwrap());
                    old.assert_holds(kept, old.fill);
                    old.bytes().fill(fill);
                    old.fill = fill;
                }
            }
            _ => {}
        }
        assert_agrees(&heap, &live);
    }
    for mut old in live {
        old.assert_holds(old.layout.size(), old.fill);
        // SAFETY: it is live, with this layout.
        unsafe { heap.deallocate(old.block, old.layout) }
    }
    assert_agrees(&heap, &[]);
    assert!(heap.usage().largest_free >= free_at_first);
}

macro_rules! against_the_shadow {
    ($($name:ident: $build:expr,)*) => {
        proptest! {
            #![proptest_config(crate::seeded(48))]
            $(#[test]
            fn $name(steps in steps(), skew in 0..64usize, len in 20_000..300_000usize) {
                let mut bytes = vec![MaybeUninit::new(0xaa); skew + len];
                play($build(Region::from_slice(&mut bytes[skew..])).unwrap(), &steps);
                play($build(Region::anonymous(len).unwrap()).unwrap(), &steps);
            })*
        }
    };
}

against_the_shadow! {
    first_fit: FirstFit::new,
    best_fit: BestFit::new,
    tlsf: Tlsf::new,
    buddy: Buddy::new,
    classic_buddy: |region| Buddy::with_geometry(region, Geometry::classic().split(Split::Lowest)),
    slab: Slab::new,
}

#[test]
fn a_block_grows_and_shrinks_where_it_lies() {
    fn resize(mut heap: impl Strategy) {
        let layout = |size| Layout::from_size_align(size, 8).unwrap();
        let block = heap.allocate(layout(10_000)).unwrap();
        // SAFETY: the block is live, with the layout of the step before.
        unsafe {
            assert_eq!(heap.reallocate(block, layout(10_000), 100_000), Some(block));
            assert_eq!(heap.reallocate(block, layout(100_000), 9_000), Some(block));
        }
        assert!(heap.usage().used <= 16_384);
    }
    let region = || Region::anonymous(1 << 20).unwrap();
    resize(FirstFit::new(region()).unwrap());
    resize(BestFit::new(region()).unwrap());
    resize(Tlsf::new(region()).unwrap());
    resize(Buddy::new(region()).unwrap());
    resize(Slab::new(region()).unwrap());
}

#[test]
fn tiny_regions_are_refused_or_work() {
    for len in 0..300 {
        let mut bytes = vec![MaybeUninit::new(0); len];
        let steps = [Step::Allocate { size: 1, align: 1, zeroed: true }; 20];
        assert_eq!(Tlsf::new(Region::from_slice(&mut bytes)).map(|heap| play(heap, &steps)).is_ok(), len >= 48);
        _ = Buddy::new(Region::from_slice(&mut bytes)).map(|heap| play(heap, &steps));
        assert!(Slab::new(Region::from_slice(&mut bytes)).is_err());
    }
}

//! Stops each kind of operation after every one of its writes, and its recovery too.

use core::alloc::Layout;
use core::cell::RefCell;
use core::ops::Range;
use core::sync::atomic::Ordering::{self, AcqRel, SeqCst};
use std::vec::Vec;

use super::format::{BLOCKS, CONTROL};
use super::journal::{Journalled, Unwatched, Witness};
use super::owners::{NO_ONE, Participant, Transaction};
use crate::block::layer::Blocks;
use crate::block::tlsf::Bins;
use crate::region::Region;

const LEN: usize = BLOCKS + 8192;
type Image = Vec<u8>;

/// Keeps the file as a death after each write would leave it.
struct Camera<'c, const JOURNALS: bool>(&'c RefCell<Vec<Image>>);

impl<const JOURNALS: bool> Witness for Camera<'_, JOURNALS> {
    const JOURNALS: bool = JOURNALS;

    fn wrote(&mut self, file: &Region) {
        self.0.borrow_mut().push(image_of(file));
    }
}

fn image_of(file: &Region) -> Image {
    // SAFETY: a mapping's bytes are all initialised.
    unsafe { core::slice::from_raw_parts(file.start().as_ptr(), LEN) }.to_vec()
}

/// Runs `work` on a file that starts as `image`, and returns what it has become.
fn on<W: Witness>(image: &Image, witness: W, work: impl FnOnce(Journalled<W>)) -> Image {
    let file = Region::anonymous(LEN).unwrap();
    // SAFETY: the mapping is that long, and ours alone.
    unsafe {
        file.start().as_ptr().copy_from(image.as_ptr(), LEN);
        work(Journalled::new(&file, witness));
    }
    image_of(&file)
}

/// The control words, and each block with its holder and the start of its contents; if it verifies.
fn meaning(image: &Image) -> Option<impl PartialEq + use<>> {
    let mut meaning = None;
    on(image, Unwatched, |store| {
        let heap = Transaction::new(store);
        let block = |(at, header): (usize, crate::block::header::Header)| {
            (at, header.size(), (!header.is_free()).then(|| (header.tag(), image[BLOCKS + at..][..24].to_vec())))
        };
        meaning = heap
            .verify()
            .ok()
            .map(|()| (image[CONTROL..BLOCKS].to_vec(), heap.blocks.headers().map(block).collect::<Vec<_>>()));
    });
    meaning
}

fn sized(size: usize) -> Layout {
    Layout::from_size_align(size, 8).unwrap()
}

/// Sixteen filled blocks of 100 bytes but the ninth, with the 1st, 3rd, 6th, 9th and 13th freed.
fn scene() -> (Image, Vec<usize>, Participant) {
    let (mut blocks, mut holder) = (Vec::new(), None);
    let mut image = on(&std::vec![0; LEN], Unwatched, |store| {
        let mut heap = Transaction::new(Blocks::<_, Bins>::format(store).unwrap().store);
        holder = heap.join(1, |_| true);
        for number in 0..16 {
            blocks.extend(heap.allocate(sized(if number == 8 { 120 } else { 100 }), 1));
            heap.commit();
        }
    });
    (1..).zip(&blocks).for_each(|(byte, &at)| image[BLOCKS + at..][..100].fill(byte));
    let image = on(&image, Unwatched, |store| {
        let mut heap = Transaction::new(store);
        [0, 2, 5, 8, 12].into_iter().for_each(|number| heap.free(blocks[number]));
        heap.commit();
    });
    (image, blocks, holder.unwrap())
}

/// For each operation, its name and how many of its interruptions leave a heap that is neither as
/// it was before nor as it is after.
fn torn_by_operation<const JOURNALS: bool>() -> Vec<(&'static str, usize)> {
    type Operation<'o, const JOURNALS: bool> = (&'static str, &'o dyn Fn(&mut Transaction<Camera<JOURNALS>>));
    let (before, at, holder) = scene();
    let moves = |heap: &mut Transaction<Camera<JOURNALS>>, from, layout| {
        assert_ne!(heap.reallocate(from, layout).unwrap(), from)
    };
    let operations: [Operation<JOURNALS>; 16] = [
        ("allocate a whole hole", &|heap| _ = heap.allocate(sized(100), 1).unwrap()),
        ("allocate and split", &|heap| _ = heap.allocate(sized(20), 1).unwrap()),
        ("allocate aligned", &|heap| _ = heap.allocate(sized(300).align_to(1024).unwrap(), 1).unwrap()),
        ("free alone", &|heap| heap.free(at[10])),
        ("free and join the next", &|heap| heap.free(at[4])),
        ("free and join the previous", &|heap| heap.free(at[6])),
        ("free and join both", &|heap| heap.free(at[1])),
        ("grow in place", &|heap| assert_eq!(heap.reallocate(at[4], sized(150)), Some(at[4]))),
        ("grow over a whole hole", &|heap| assert_eq!(heap.reallocate(at[4], sized(210)), Some(at[4]))),
        ("shrink", &|heap| assert_eq!(heap.reallocate(at[4], sized(30)), Some(at[4]))),
        ("move into a whole hole", &|heap| moves(heap, at[10], sized(120))),
        ("move and split", &|heap| moves(heap, at[1], sized(900))),
        ("disown", &|heap| heap.hand_over(at[3], NO_ONE)),
        ("adopt", &|heap| heap.hand_over(at[3], 2)),
        ("join", &|heap| _ = heap.join(7, |_| true).unwrap()),
        ("reclaim", &|heap| assert_eq!(heap.for_each_block_of(holder, Transaction::free), 11)),
    ];
    let torn = |(name, operation): Operation<JOURNALS>| {
        let deaths = RefCell::default();
        on(&before, Camera(&deaths), |store| {
            let mut heap = Transaction::new(store);
            operation(&mut heap);
            heap.commit();
        });
        let deaths = deaths.into_inner();
        // A reclaim is a transaction for each block, so it may stop after any whole one.
        let committed =
            |pair: &&[Image; 2]| pair[0][super::format::JOURNAL] > 0 && pair[1][super::format::JOURNAL] == 0;
        let commits = deaths.array_windows().filter(committed).map(|pair| &pair[1]);
        let whole: Vec<_> =
            [&before].into_iter().chain(commits).chain(deaths.last()).map(|image| meaning(image).unwrap()).collect();
        let is_torn = |death: &&Image| {
            let relapses = RefCell::default();
            let recovered = on(death, Camera::<true>(&relapses), |mut store| store.roll_back());
            for relapse in relapses.into_inner() {
                assert!(on(&relapse, Unwatched, |mut store| store.roll_back()) == recovered, "{name}");
            }
            meaning(&recovered).is_none_or(|found| !whole.contains(&found))
        };
        (name, deaths.iter().filter(is_torn).count())
    };
    operations.into_iter().map(torn).collect()
}

#[test]
fn an_operation_that_is_cut_short_has_happened_entirely_or_not_at_all() {
    torn_by_operation::<true>().into_iter().for_each(|(name, torn)| assert_eq!(torn, 0, "{name}"));
}

#[test]
fn without_the_journal_every_kind_of_operation_can_be_torn() {
    torn_by_operation::<false>().into_iter().for_each(|(name, torn)| assert!(torn > 0, "{name}"));
}

/// What a compiler has to go by when it moves an operation's one copy.
#[derive(Default)]
struct Listing {
    /// The file after each write.
    images: Vec<Image>,
    /// How many writes came before each fence.
    fences: Vec<usize>,
    /// How many writes came before the copy, and the bytes that it wrote.
    copy: (usize, Range<usize>),
}

impl Witness for &mut Listing {
    fn wrote(&mut self, file: &Region) {
        self.images.push(image_of(file));
    }

    fn copied(&mut self, file: &Region, bytes: Range<usize>) {
        self.copy = (self.images.len(), bytes);
        self.wrote(file);
    }

    fn fenced(&mut self, order: Ordering) {
        // A one-way fence lets the writes on one of its sides through.
        if matches!(order, AcqRel | SeqCst) {
            self.fences.push(self.images.len());
        }
    }
}

#[test]
fn a_move_is_whole_wherever_between_its_fences_the_compiler_puts_the_copy() {
    let (before, at, _) = scene();
    let mut listing = Listing::default();
    let after = on(&before, &mut listing, |store| {
        let mut heap = Transaction::new(store);
        assert_ne!(heap.reallocate(at[10], sized(120)).unwrap(), at[10]);
        heap.commit();
    });
    let Listing { images, fences, copy: (place, bytes) } = listing;
    let earliest = fences.iter().copied().rfind(|&fence| fence <= place).unwrap_or(0);
    let latest = fences.iter().copied().find(|&fence| fence > place).unwrap_or(images.len());
    let whole = [meaning(&before), meaning(&after)];
    for image in &images[earliest..latest] {
        // A death here may find the copy not yet begun, or already done.
        for contents in [&before, &after] {
            let mut death = image.clone();
            death[bytes.clone()].copy_from_slice(&contents[bytes.clone()]);
            let recovered = on(&death, Unwatched, |mut store| store.roll_back());
            assert!(whole.contains(&meaning(&recovered)), "a move was torn");
        }
    }
}

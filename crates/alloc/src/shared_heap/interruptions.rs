//! Stops each kind of operation after every one of its writes, and its recovery too.

use core::alloc::Layout;
use core::cell::RefCell;
use core::ops::Range;
use core::sync::atomic::Ordering::{self, AcqRel, SeqCst};
use std::vec::Vec;

use super::format::{BLOCKS, CONTROL, JOURNAL, ROOTS};
use super::journal::{Journalled, Unwatched, Witness};
use super::queues::{PER_CHUNK, Queue};
use super::scan::EachBlockOf;
use super::tag::NO_ONE;
use super::transaction::{Resized, Transaction};
use crate::block::header::Header;
use crate::block::layer::Blocks;
use crate::block::tlsf::Bins;
use crate::region::Region;

const LEN: usize = BLOCKS + (40 << 10);
/// The two participants.
const ONE: u16 = 1;
const OTHER: u16 = 2;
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
fn on<W: Witness>(image: &Image, witness: W, work: impl FnOnce(&mut Transaction<W>)) -> Image {
    let file = Region::anonymous(LEN).unwrap();
    // SAFETY: the mapping is that long, and ours alone.
    unsafe {
        file.start().as_ptr().copy_from(image.as_ptr(), LEN);
        work(&mut Transaction::new(Journalled::new(&file, witness)));
    }
    image_of(&file)
}

/// Like `on`, for work that is then committed.
fn after<W: Witness>(image: &Image, witness: W, work: impl FnOnce(&mut Transaction<W>)) -> Image {
    on(image, witness, |heap| {
        work(heap);
        heap.commit();
    })
}

/// The control words, the roots, and each block with its header and the start of its contents; if it
/// verifies. The self-check follows each queue, so this covers those too.
fn meaning(image: &Image) -> Option<impl PartialEq + use<>> {
    let mut meaning = None;
    on(image, Unwatched, |heap| {
        let block = |(at, header): (usize, Header)| {
            (at, header, (!header.is_free()).then(|| (heap.len_of(at), image[BLOCKS + at..][..24].to_vec())))
        };
        if heap.verify().is_ok() {
            let roots: Vec<_> = (0..ROOTS).map(|root| heap.shown(root)).collect();
            meaning =
                Some((image[CONTROL..BLOCKS].to_vec(), roots, heap.blocks.headers().map(block).collect::<Vec<_>>()));
        }
    });
    meaning
}

fn sized(size: usize) -> Layout {
    Layout::from_size_align(size, 8).unwrap()
}

fn empty_heap() -> Image {
    let file = Region::anonymous(LEN).unwrap();
    // SAFETY: the mapping is large enough, and ours alone.
    let store = unsafe { Journalled::new(&file, Unwatched) };
    let mut heap = Transaction::new(Blocks::<_, Bins>::format(store).unwrap().store);
    // SAFETY: as above.
    unsafe { heap.blocks.store.preamble().reset() };
    heap.open(ONE, 1);
    heap.open(OTHER, 2);
    heap.commit();
    image_of(&file)
}

/// Sixteen filled blocks of 100 bytes but the ninth, with the 1st, 3rd, 6th, 9th and 13th freed.
fn scene() -> (Image, Vec<usize>) {
    let mut blocks = Vec::new();
    let mut image = on(&empty_heap(), Unwatched, |heap| {
        for number in 0..16 {
            blocks.extend(heap.allocate(sized(if number == 8 { 120 } else { 100 }), ONE));
            heap.commit();
        }
    });
    (1..).zip(&blocks).for_each(|(byte, &at)| image[BLOCKS + at..][..100].fill(byte));
    let image =
        after(&image, Unwatched, |heap| [0, 2, 5, 8, 12].into_iter().for_each(|number| heap.free(blocks[number])));
    (image, blocks)
}

fn queue<W: Witness>(heap: &mut Transaction<W>) -> Queue {
    heap.queue(b"a name of more than one word").unwrap()
}

/// The heap after `ONE` has sent some new blocks, and `OTHER` has received some.
fn traffic(image: &Image, sent: u32, received: u32) -> (Image, Vec<usize>) {
    let mut blocks = Vec::new();
    let image = on(image, Unwatched, |heap| {
        let queue = queue(heap);
        heap.commit();
        for _ in 0..sent {
            let at = heap.allocate(sized(24), ONE).unwrap();
            heap.push(queue, at).unwrap();
            heap.commit();
        }
        for _ in 0..received {
            blocks.extend(heap.pop(queue, OTHER).unwrap());
            heap.commit();
        }
    });
    (image, blocks)
}

/// Scans in the shortest turns, each a transaction.
fn for_each_block_of<W: Witness>(heap: &mut Transaction<W>, slot: u16, change: impl FnMut(&mut Transaction<W>, usize)) {
    let mut search = EachBlockOf::new(heap.occupant(slot), change);
    let mut is_first = true;
    while heap.scan_turn(is_first, &mut search, || true).is_continue() {
        heap.commit();
        is_first = false;
    }
    assert_eq!(heap.count(slot), 0);
}

/// How many of an operation's interruptions leave a heap that is not as after one of its transactions, or before them.
fn torn<const JOURNALS: bool>(before: &Image, operation: &dyn Fn(&mut Transaction<Camera<JOURNALS>>)) -> usize {
    let deaths = RefCell::default();
    after(before, Camera(&deaths), operation);
    let deaths = deaths.into_inner();
    let recovered = |death: &Image| on(death, Unwatched, |heap| heap.recover());
    let is_commit = |pair: &&[Image; 2]| pair[0][JOURNAL] > 0 && pair[1][JOURNAL] == 0;
    let commits = deaths.array_windows().filter(is_commit).map(|pair| recovered(&pair[1]));
    let mut whole: Vec<_> = commits.map(|image| meaning(&image).unwrap()).collect();
    whole.extend([before, deaths.last().unwrap()].map(|image| meaning(image).unwrap()));
    let is_torn = |death: &&Image| {
        let relapses = RefCell::default();
        let mended = on(death, Camera::<true>(&relapses), |heap| heap.recover());
        let survives_relapses = relapses.into_inner().iter().all(|relapse| recovered(relapse) == mended);
        !survives_relapses || meaning(&mended).is_none_or(|found| !whole.contains(&found))
    };
    deaths.iter().filter(is_torn).count()
}

type Operation<'o, const JOURNALS: bool> = (&'static str, &'o Image, &'o dyn Fn(&mut Transaction<Camera<JOURNALS>>));

fn torn_allocations<const JOURNALS: bool>() -> Vec<(&'static str, usize)> {
    let (plain, at) = &scene();
    let stays = |heap: &mut Transaction<Camera<JOURNALS>>, from, size| {
        assert_eq!(heap.reallocate(from, sized(size), ONE), Ok(Resized::Done(from)));
    };
    let moves = |heap: &mut Transaction<Camera<JOURNALS>>, from, size| {
        assert_ne!(heap.reallocate(from, sized(size), OTHER).unwrap(), Resized::Done(from));
    };
    let mut target = 0;
    let copied = &after(plain, Unwatched, |heap| target = heap.allocate(sized(900), OTHER).unwrap());
    let wide_hole = &after(plain, Unwatched, |heap| {
        let hole = heap.allocate(sized(4180), ONE).unwrap();
        heap.allocate(sized(500), ONE).unwrap();
        heap.free(hole);
    });
    let bookmarked = &after(plain, Unwatched, |heap| heap.move_bookmark_past(at[3]));
    let operations: [Operation<JOURNALS>; 19] = [
        ("allocate a whole hole", plain, &|heap| _ = heap.allocate(sized(100), ONE).unwrap()),
        ("allocate and split", plain, &|heap| _ = heap.allocate(sized(20), ONE).unwrap()),
        ("allocate aligned", plain, &|heap| _ = heap.allocate(sized(300).align_to(1024).unwrap(), ONE).unwrap()),
        ("allocate with the length at the end", wide_hole, &|heap| {
            let at = heap.allocate(sized(4080), ONE).unwrap();
            assert_eq!((heap.header(at).size(), heap.len_of(at)), (4192, 4080));
        }),
        ("free alone", plain, &|heap| heap.free(at[10])),
        ("free and join the next", plain, &|heap| heap.free(at[4])),
        ("free and join the previous", plain, &|heap| heap.free(at[6])),
        ("free and join both", plain, &|heap| heap.free(at[1])),
        ("free at the bookmark", bookmarked, &|heap| heap.free(at[4])),
        ("grow in place", plain, &|heap| stays(heap, at[4], 150)),
        ("grow over a whole hole", plain, &|heap| stays(heap, at[4], 210)),
        ("shrink", plain, &|heap| stays(heap, at[4], 30)),
        ("move into a whole hole", plain, &|heap| moves(heap, at[10], 120)),
        ("move and split", plain, &|heap| moves(heap, at[1], 900)),
        ("finish a long move", copied, &|heap| _ = heap.finish_move(at[1], target).unwrap()),
        ("disown", plain, &|heap| heap.hand_over(at[3], NO_ONE)),
        ("adopt", plain, &|heap| heap.hand_over(at[3], OTHER)),
        ("join", plain, &|heap| _ = heap.open(3, 7)),
        ("reclaim", plain, &|heap| for_each_block_of(heap, ONE, |heap, at| heap.free(at))),
    ];
    operations.into_iter().map(|(name, before, operation)| (name, torn(before, operation))).collect()
}

fn torn_hand_offs<const JOURNALS: bool>() -> Vec<(&'static str, usize)> {
    let (plain, at) = &scene();
    let (empty, _) = &traffic(plain, 0, 0);
    let (two, _) = &traffic(plain, 2, 0);
    let (one_left, received) = &traffic(plain, 3, 2);
    let (drained, last) = &traffic(plain, 1, 1);
    let (full_chunk, _) = &traffic(plain, PER_CHUNK, 0);
    let (end_of_first_chunk, _) = &traffic(plain, PER_CHUNK + 2, PER_CHUNK - 1);
    let (end_of_later_chunk, _) = &traffic(plain, 2 * PER_CHUNK + 1, 2 * PER_CHUNK - 1);
    let (last_of_later_chunk, _) = &traffic(plain, PER_CHUNK + 1, PER_CHUNK);
    let remove = |heap: &mut Transaction<Unwatched>| {
        let queue = queue(heap);
        heap.remove_queue(queue).unwrap();
    };
    let removed = &after(drained, Unwatched, remove);
    let published = &after(plain, Unwatched, |heap| heap.publish(5, at[3], ONE).unwrap());
    let send = |heap: &mut Transaction<Camera<JOURNALS>>| {
        let queue = queue(heap);
        heap.push(queue, at[3]).unwrap();
    };
    let receive = |heap: &mut Transaction<Camera<JOURNALS>>| {
        let queue = queue(heap);
        heap.pop(queue, OTHER).unwrap().unwrap();
    };
    let operations: [Operation<JOURNALS>; 19] = [
        ("make the first queue", plain, &|heap| _ = queue(heap)),
        ("make another queue", two, &|heap| _ = heap.queue(b"b").unwrap()),
        ("remove the last queue", empty, &|heap| {
            let queue = queue(heap);
            heap.remove_queue(queue).unwrap();
        }),
        ("send to an empty queue", empty, &send),
        ("send behind others", two, &send),
        ("send into a new chunk", full_chunk, &send),
        ("send on to another queue", one_left, &|heap| {
            let other = heap.queue(b"b").unwrap();
            heap.commit();
            heap.push(other, received[0]).unwrap();
        }),
        ("receive one of several", two, &receive),
        ("receive the last", one_left, &receive),
        ("receive the first chunk's last", end_of_first_chunk, &receive),
        ("receive and free a chunk", end_of_later_chunk, &receive),
        ("receive the last and free its chunk", last_of_later_chunk, &receive),
        ("free a received block", one_left, &|heap| heap.free(received[0])),
        ("move a received block", one_left, &|heap| _ = heap.reallocate(received[0], sized(900), OTHER).unwrap()),
        ("free a removed queue's last block", removed, &|heap| heap.free(last[0])),
        ("requeue", one_left, &|heap| for_each_block_of(heap, OTHER, |heap, at| assert!(heap.requeue(at).unwrap()))),
        ("publish", plain, &|heap| heap.publish(5, at[3], ONE).unwrap()),
        ("take", published, &|heap| assert_eq!(heap.take(5, OTHER), Ok(Some(at[3])))),
        ("set a root over a published block", published, &|heap| heap.exchange_root(5, heap.shown(5), 77).unwrap()),
    ];
    operations.into_iter().map(|(name, before, operation)| (name, torn(before, operation))).collect()
}

#[test]
fn an_operation_that_is_cut_short_has_happened_entirely_or_not_at_all() {
    for (name, torn) in [torn_allocations::<true>(), torn_hand_offs::<true>()].concat() {
        assert_eq!(torn, 0, "{name}");
    }
}

#[test]
fn without_the_journal_every_kind_of_operation_can_be_torn() {
    for (name, torn) in [torn_allocations::<false>(), torn_hand_offs::<false>()].concat() {
        assert!(torn > 0, "{name}");
    }
}

/// What a compiler has to go by when it moves an operation's one write that is not volatile.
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

fn assert_whole_wherever_the_copy_lands(before: &Image, operation: impl FnOnce(&mut Transaction<&mut Listing>)) {
    let mut listing = Listing::default();
    let after = &after(before, &mut listing, operation);
    let Listing { images, fences, copy: (place, bytes) } = listing;
    let earliest = fences.iter().copied().rfind(|&fence| fence <= place).unwrap_or(0);
    let latest = fences.iter().copied().find(|&fence| fence > place).unwrap_or(images.len());
    let whole = [meaning(before), meaning(after)];
    for image in &images[earliest..latest] {
        // A death here may find the copy not yet begun, or already done.
        for contents in [before, after] {
            let mut death = image.clone();
            death[bytes.clone()].copy_from_slice(&contents[bytes.clone()]);
            let recovered = on(&death, Unwatched, |heap| heap.recover());
            assert!(whole.contains(&meaning(&recovered)), "it was torn");
        }
    }
}

#[test]
fn a_move_or_a_root_is_whole_wherever_between_its_fences_the_compiler_puts_the_write() {
    let (plain, at) = &scene();
    assert_whole_wherever_the_copy_lands(plain, |heap| _ = heap.reallocate(at[10], sized(120), ONE).unwrap());
    assert_whole_wherever_the_copy_lands(plain, |heap| heap.publish(5, at[3], ONE).unwrap());
    let published = &after(plain, Unwatched, |heap| heap.publish(5, at[3], ONE).unwrap());
    assert_whole_wherever_the_copy_lands(published, |heap| _ = heap.take(5, OTHER).unwrap());
}

//! Heaps that were stored, whole or damaged.

use std::os::unix::fs::FileExt;

use heapquake_alloc::{Heap, SharedError};

use crate::{alone, load, open, receive, send, store};

const FORMAT_1: &[u8] = include_bytes!("../samples/shared-1.heap");
/// The queue `jobs` holds 2 to 200, root 4 holds 300, and a dead participant has received 1.
const FORMAT_2: &[u8] = include_bytes!("../samples/shared-2.heap");

fn stored(bytes: &[u8]) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    file
}

#[test]
#[cfg(target_endian = "little")]
fn a_format_1_heap_becomes_format_2_and_hands_its_blocks_on() {
    let file = stored(FORMAT_1);
    let heap = open(file.path()).unwrap();
    let block = heap.root(3).unwrap();
    // SAFETY: the sample's root shows a live block.
    unsafe {
        heap.try_adopt(block).unwrap();
        heap.publish(0, block).unwrap();
    }
    let received = heap.take(0).unwrap().unwrap();
    assert_eq!((load(&heap, received.block), received.len, heap.verify()), (22, 24, Ok(())));
    assert_eq!(std::fs::read(&file).unwrap()[8], 2);
}

#[test]
#[cfg(target_endian = "little")]
fn beside_a_program_of_format_1_the_older_calls_work_and_hand_offs_are_refused() {
    let _alone = alone();
    let file = stored(FORMAT_1);
    let first = open(file.path()).unwrap();
    // This is how such a program leaves the word that describes the mutex.
    file.as_file().write_all_at(&[0], 35).unwrap();
    let heap = open(file.path()).unwrap();
    let block = store(&heap, 44);
    // SAFETY: the block is new, and no one uses the dead one's blocks.
    unsafe {
        assert_eq!([heap.queue("jobs").map(drop), heap.publish(0, block)], [Err(SharedError::OldFormat); 2]);
        assert_eq!((heap.len_of(block), heap.reclaim(heap.dead_participants()[0])), (Ok(24), 3));
    }
    // A listing that is killed leaves its bookmark, and such a program may then free that block.
    file.as_file().write_all_at(&[9], 4096 + 4 * 928).unwrap();
    drop((first, heap));
    let heap = open(file.path()).unwrap();
    heap.verify().unwrap();
    // SAFETY: the block is new.
    assert_eq!(unsafe { heap.publish(0, store(&heap, 55)) }, Ok(()));
}

#[test]
#[cfg(target_endian = "little")]
fn a_format_2_heap_opens_whole() {
    let file = stored(FORMAT_2);
    let heap = open(file.path()).unwrap();
    let queue = heap.queue("jobs").unwrap();
    assert_eq!(heap.requeue(heap.dead_participants()[0]), Ok(1));
    send(&heap, queue, 201);
    assert!((2..=200).chain([1, 201]).all(|value| receive(&heap, queue) == value));
    let published = heap.take(4).unwrap().unwrap();
    assert_eq!((load(&heap, published.block), published.len, heap.verify()), (300, 8, Ok(())));
}

#[test]
#[cfg(target_endian = "little")]
fn damage_to_queues_and_roots_is_refused() {
    const CONTROL: usize = 4096;
    const DIRECTORY: usize = 20_480 + 16;
    const RECORD: usize = DIRECTORY + 4112;
    const FIRST_MESSAGE: usize = RECORD + 624;
    let cases = [
        (CONTROL + 4 * 928, 3, "bookmark"),
        (CONTROL + 4 * 929, 2, "not its own"),
        (CONTROL + 4 * 930 + 1, 0x10, "too long"),
        (CONTROL + 4 * 930, 1, "does not exist"),
        (CONTROL + 4 * 931, 2, "count of queues"),
        (CONTROL + 4 * (944 + 4), 2, "not its own"),
        (RECORD + 4, 1, "count differs"),
        (RECORD + 9, 1, "impossible length"),
        (RECORD + 12, 3, "exactly the blocks"),
        (RECORD + 12, 1 ^ 200, "not at its start"),
        (RECORD + 20, 1, "tail"),
        (RECORD + 96 + 8, 1, "not its own"),
        (FIRST_MESSAGE - 3, 0x80, "impossible holder"),
    ];
    for (offset, flipped, cause) in cases {
        let mut bytes = FORMAT_2.to_vec();
        bytes[offset] ^= flipped;
        let error = open(stored(&bytes).path()).unwrap_err().to_string();
        assert!(error.contains(cause), "{offset}: {error}");
    }
    let file = stored(FORMAT_2);
    let heap = open(file.path()).unwrap();
    file.as_file().write_all_at(&[1], 192 + 8 * 4).unwrap();
    assert!(heap.verify().unwrap_err().problem.contains("does not show"));
}

//! Senders and receivers are killed at random, and every message is accounted for outside the heap.
//!
//! `KILLS` in the environment sets how many times. Most messages go through one queue, and some through a root.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use heapquake_alloc::{Heap, Offset, Queue, SharedError, SharedHeap};

use crate::{Process, alone, load, sized};

const SENDERS: usize = 2;
const WORKERS: usize = SENDERS + 2;
const LONGEST_QUEUE: usize = 600;
const MOST_MESSAGES: usize = 1 << 31;

/// A message's number is its sender's count times `SENDERS`, plus the sender.
struct Books {
    /// For each sender, twice the messages that it has sent, plus one while it is sending the next.
    progress: [AtomicU64; SENDERS],
    delivered: [AtomicU64; MOST_MESSAGES / 64],
}

impl Books {
    fn new() -> &'static Self {
        let (access, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
        // SAFETY: the mapping is never removed, and zeroes are valid atomics.
        unsafe {
            let start = libc::mmap(std::ptr::null_mut(), size_of::<Self>(), access, flags | libc::MAP_NORESERVE, -1, 0);
            assert_ne!(start, libc::MAP_FAILED);
            &*start.cast()
        }
    }

    fn is_delivered(&self, number: u64) -> bool {
        self.delivered[number as usize / 64].load(SeqCst) >> (number % 64) & 1 == 1
    }

    fn deliver(&self, heap: &SharedHeap, block: Offset, len: usize) {
        let number = load(heap, block);
        // SAFETY: the block was just received, with that length.
        let rest = unsafe { std::slice::from_raw_parts(heap.pointer(block).unwrap().as_ptr().add(8), len - 8) };
        assert!(len == len_of(number) && rest.iter().all(|&byte| byte == number as u8), "{number} has changed");
        let bit = 1 << (number % 64);
        assert!(self.delivered[number as usize / 64].fetch_or(bit, SeqCst) & bit == 0, "{number} came twice");
        // SAFETY: it is not used again.
        unsafe { heap.try_free(block) }.unwrap();
    }
}

fn len_of(number: u64) -> usize {
    8 + number as usize % 61
}

fn send_for_ever(heap: &SharedHeap, queue: Queue, books: &Books, sender: usize) {
    let progress = &books.progress[sender];
    for count in progress.load(SeqCst) / 2.. {
        while count % 16 == 0 && heap.queue_len(queue).unwrap() > LONGEST_QUEUE {
            std::thread::yield_now();
        }
        let number = count * SENDERS as u64 + sender as u64;
        let block = heap.allocate(sized(len_of(number))).unwrap();
        // SAFETY: the block is new, and is not used after it is handed on.
        unsafe {
            let start = heap.pointer(block).unwrap();
            start.write_bytes(number as u8, len_of(number));
            start.cast().write(number);
            progress.fetch_add(1, SeqCst);
            match if count % 4 == 0 { heap.publish(0, block) } else { Err(SharedError::RootOccupied) } {
                Err(SharedError::RootOccupied) => heap.send(queue, block).unwrap(),
                published => published.unwrap(),
            }
            progress.fetch_add(1, SeqCst);
        }
    }
}

/// Delivers one message, if one comes in time.
fn receive_one(heap: &SharedHeap, queue: Queue, books: &Books, timeout: Duration) -> bool {
    let published = heap.root(0).and_then(|_| heap.take(0).unwrap());
    let Some(received) = published.or_else(|| heap.receive_timeout(queue, timeout).unwrap()) else { return false };
    books.deliver(heap, received.block, received.len);
    true
}

/// A sender that was sending has sent its message, unless it still holds it.
fn bury_sender(heap: &SharedHeap, progress: &AtomicU64) {
    // SAFETY: it was never sent.
    let unsent: usize = heap.dead_participants().into_iter().map(|dead| unsafe { heap.reclaim(dead) }).sum();
    let reached = progress.load(SeqCst);
    assert!(unsent <= 1);
    if reached % 2 == 1 {
        progress.store(if unsent == 1 { reached - 1 } else { reached + 1 }, SeqCst);
    }
}

/// Returns how many messages it had received and not delivered, which go round again.
fn bury_receiver(heap: &SharedHeap, queue: Queue, books: &Books) -> usize {
    let Some(&dead) = heap.dead_participants().first() else { return 0 };
    let [block] = heap.blocks_of(dead)[..] else { panic!("a receiver holds one block at a time") };
    // SAFETY: the block is live, and its receiver is dead.
    unsafe {
        if books.is_delivered(load(heap, block)) {
            assert_eq!(heap.reclaim(dead), 1);
            return 0;
        }
        if heap.requeue(dead) == Ok(0) {
            // It came through the root.
            heap.try_adopt(block).unwrap();
            heap.send(queue, block).unwrap();
        }
    }
    1
}

#[test]
fn through_any_kill_each_message_is_delivered_once_and_all_capacity_comes_back() {
    let _alone = alone();
    let kills: u64 = std::env::var("KILLS").map_or(300, |kills| kills.parse().unwrap());
    let (heap, books) = (&SharedHeap::anonymous(4 << 20).unwrap(), Books::new());
    let (fresh, queue) = (heap.usage(), heap.queue("jobs").unwrap());
    let start = |worker: usize| {
        Process::start(heap, |heap| match worker {
            ..SENDERS => send_for_ever(heap, queue, books, worker),
            _ => while receive_one(heap, queue, books, Duration::MAX) {},
        })
    };
    let mut workers: Vec<_> = (0..WORKERS).map(|worker| Some(start(worker))).collect();
    let mut queued_again = 0;
    for kill in 0..kills + WORKERS as u64 {
        let draw = kill.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40;
        std::thread::sleep(Duration::from_micros(draw % 600));
        let worker = kill.checked_sub(kills).unwrap_or(draw / 600 % WORKERS as u64) as usize;
        assert!(workers[worker].take().unwrap().kill(), "a worker failed");
        match worker {
            ..SENDERS => bury_sender(heap, &books.progress[worker]),
            _ => queued_again += bury_receiver(heap, queue, books),
        }
        if kill % 16 == 0 {
            heap.verify().unwrap();
        }
        workers[worker] = (kill < kills).then(|| start(worker));
    }
    while receive_one(heap, queue, books, Duration::ZERO) {}

    let sent = books.progress.each_ref().map(|progress| progress.load(SeqCst) / 2);
    for (sender, count) in (0..).zip(sent) {
        let undelivered =
            (0..).map(|count| count * SENDERS as u64 + sender).position(|number| !books.is_delivered(number));
        assert_eq!(undelivered, Some(count as usize));
    }
    heap.remove_queue(queue).unwrap();
    assert_eq!((heap.usage(), heap.verify()), (fresh, Ok(())));
    let (messages, recoveries) = (sent.iter().sum::<u64>(), heap.recoveries());
    println!("{kills} kills, {recoveries} inside the lock; {messages} messages, {queued_again} queued again");
    assert!(messages > 0 && recoveries > 0);
}

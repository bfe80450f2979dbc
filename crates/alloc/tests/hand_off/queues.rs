//! Order, waiting, limits and deaths.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use heapquake_alloc::{Heap, SharedError, SharedHeap};

use crate::{Process, alone, dead_after, heap, load, receive, send, sized, store};

#[test]
fn blocks_come_out_in_the_order_that_they_went_in_and_all_capacity_comes_back() {
    let heap = heap();
    let (other, fresh) = (heap.reopen().unwrap(), heap.usage());
    let queue = heap.queue("jobs").unwrap();
    assert_eq!((other.queue("jobs"), other.queue("jobs2") == Ok(queue)), (Ok(queue), false));
    let (mut expected, mut next) = (VecDeque::new(), 0..);
    for (sends, receives) in [(1, 1), (128, 128), (129, 1), (300, 428), (127, 100), (1000, 1027)] {
        for value in next.by_ref().take(sends) {
            send(&heap, queue, value);
            expected.push_back(value);
        }
        assert_eq!((heap.queue_len(queue), heap.verify()), (Ok(expected.len()), Ok(())));
        for value in expected.drain(..receives) {
            assert_eq!(receive(&other, queue), value);
        }
    }
    for name in ["jobs", "jobs2"] {
        heap.remove_queue(heap.queue(name).unwrap()).unwrap();
    }
    assert_eq!((heap.usage(), heap.verify()), (fresh, Ok(())));
}

#[test]
fn a_block_keeps_the_length_that_was_asked_for() {
    let heap = SharedHeap::anonymous(8 << 20).unwrap();
    let queue = heap.queue("sizes").unwrap();
    // Requests that get all of this hole have more slack than a header can tell.
    let hole = heap.allocate(sized(8400)).unwrap();
    store(&heap, 0);
    // SAFETY: each block is live and ours.
    unsafe {
        heap.free(hole);
        for len in (0..100).chain(8100..8420).chain([1 << 20]) {
            let block = heap.allocate(sized(len)).unwrap();
            heap.pointer(block).unwrap().write_bytes(0xab, len);
            heap.send(queue, block).unwrap();
            assert_eq!(heap.receive(queue).unwrap().len, len);
            let neighbour = store(&heap, 0);
            let block = heap.reallocate(block, sized(2 * len + 1)).unwrap();
            let kept = std::slice::from_raw_parts(heap.pointer(block).unwrap().as_ptr(), len);
            assert!(heap.len_of(block) == Ok(2 * len + 1) && kept.iter().all(|&byte| byte == 0xab));
            heap.free(block);
            heap.free(neighbour);
        }
    }
    heap.verify().unwrap();
}

#[test]
fn a_receiver_waits_for_a_block_a_timeout_or_the_removal_of_its_queue() {
    let heap = heap();
    let queue = heap.queue("jobs").unwrap();
    let (started, timeout) = (Instant::now(), Duration::from_millis(20));
    assert_eq!([Duration::ZERO, timeout].map(|timeout| heap.receive_timeout(queue, timeout)), [Ok(None); 2]);
    assert!(started.elapsed() >= timeout);
    std::thread::scope(|scope| {
        let receivers = [(); 3].map(|()| scope.spawn(|| heap.receive(queue).map(|got| load(&heap, got.block))));
        std::thread::sleep(timeout);
        send(&heap, queue, 1);
        send(&heap, queue, 2);
        while heap.remove_queue(queue) == Err(SharedError::QueueNotEmpty) {
            std::thread::sleep(timeout);
        }
        let mut got = receivers.map(|receiver| receiver.join().unwrap());
        got.sort_by_key(|got| got.unwrap_or(3));
        assert_eq!(got, [Ok(1), Ok(2), Err(SharedError::NoSuchQueue)]);
    });
}

#[test]
fn a_waiter_that_is_killed_keeps_no_block_from_the_others() {
    let _alone = alone();
    let heap = heap();
    let queue = heap.queue("jobs").unwrap();
    let [killed, survivor] = [(); 2].map(|()| Process::start(&heap, |heap| assert_eq!(receive(heap, queue), 7)));
    std::thread::sleep(Duration::from_millis(50));
    assert!(killed.kill());
    send(&heap, queue, 7);
    assert!(survivor.wait());
}

#[test]
fn what_a_dead_receiver_had_goes_back_to_its_queue_and_what_it_sent_stays() {
    let _alone = alone();
    let heap = heap();
    let [jobs, urgent, gone] = ["jobs", "urgent", "gone"].map(|name| heap.queue(name).unwrap());
    for (queue, value) in [(jobs, 1), (jobs, 2), (urgent, 3), (gone, 4)] {
        send(&heap, queue, value);
    }
    let dead = dead_after(&heap, |heap| {
        for queue in [jobs, urgent, gone] {
            heap.receive(queue).unwrap();
        }
        send(heap, urgent, 5);
        store(heap, 6);
        // SAFETY: the block is new.
        unsafe { heap.publish(0, store(heap, 7)) }.unwrap();
    });
    heap.remove_queue(gone).unwrap();
    // It must not be taken for the one that was removed.
    let successor = heap.queue("gone").unwrap();
    let values: Vec<u64> = heap.blocks_of(dead).into_iter().map(|block| load(&heap, block)).collect();
    assert_eq!((values, heap.requeue(dead)), (vec![1, 3, 4, 6], Ok(2)));
    // SAFETY: no one uses them again.
    assert_eq!(unsafe { heap.reclaim(dead) }, 2);
    assert_eq!([jobs, jobs, urgent, urgent].map(|queue| receive(&heap, queue)), [2, 1, 5, 3]);
    assert_eq!((heap.queue_len(successor), load(&heap, heap.take(0).unwrap().unwrap().block)), (Ok(0), 7));
    assert_eq!(heap.requeue(heap.participant()), Err(SharedError::Alive));
    assert_eq!((heap.root(0), heap.take(0), heap.verify()), (None, Ok(None), Ok(())));
}

#[test]
fn limits_are_refused_and_change_nothing() {
    let heap = heap();
    assert_eq!(["", &"x".repeat(65)].map(|name| heap.queue(name)), [Err(SharedError::BadName); 2]);
    let queues: Vec<_> = (0..1024).map(|number| heap.queue(&format!("{number:064}")).unwrap()).collect();
    assert_eq!(heap.queue("one more"), Err(SharedError::TooManyQueues));
    queues.into_iter().for_each(|queue| heap.remove_queue(queue).unwrap());

    // This leaves room for the directory, and none for a queue.
    let most = heap.allocate(sized(heap.usage().largest_free - 4400)).unwrap();
    // SAFETY: the blocks are live and ours.
    unsafe {
        let most = heap.reallocate(most, sized(heap.usage().used - 4400)).unwrap();
        let before = heap.usage();
        assert_eq!((heap.queue("jobs"), heap.usage()), (Err(SharedError::Full), before));
        heap.free(most);
        let queue = heap.queue("jobs").unwrap();
        let blocks: Vec<_> = std::iter::from_fn(|| heap.allocate(sized(8))).collect();
        let sent = blocks.iter().take_while(|&&block| heap.send(queue, block).is_ok()).count();
        assert_eq!((sent, heap.send(queue, blocks[sent])), (128, Err(SharedError::Full)));
    }
    heap.verify().unwrap();
}

#[test]
fn another_heaps_queue_is_refused() {
    let [one, other] = [heap(), heap()];
    let [own, foreign] = [&one, &other].map(|heap| heap.queue("jobs").unwrap());
    assert_eq!([one.queue_len(own), one.queue_len(foreign)], [Ok(0), Err(SharedError::NoSuchQueue)]);
}

#[test]
fn a_root_shows_its_block_whenever_its_publisher_is_killed() {
    let _alone = alone();
    let heap = heap();
    for round in 0..60 {
        let process = Process::start(&heap, |heap| {
            loop {
                let block = heap.take(0).unwrap().map_or_else(|| store(heap, 0), |received| received.block);
                // SAFETY: the block is live and ours.
                unsafe { heap.publish(0, block) }.unwrap();
            }
        });
        std::thread::sleep(Duration::from_micros(1000 + 10 * round));
        assert!(process.kill());
        assert_eq!(heap.root(0), heap.take(0).unwrap().map(|received| received.block));
    }
}

#[test]
fn a_root_that_holds_no_block_is_set_without_the_lock() {
    let heap = heap();
    let block = store(&heap, 0);
    heap.walk(&mut |_| heap.set_root(2, Some(block)));
    assert_eq!(heap.root(2), Some(block));
}

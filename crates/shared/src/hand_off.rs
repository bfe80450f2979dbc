//! Queues and roots.

use std::ffi::{c_char, c_int};
use std::time::Duration;

use heapquake_alloc::{Offset, Queue, Received, SharedError, SharedHeap};

use crate::status::{Failure, Handle, Out, Status, block, non_null, status, status_and_result, utf8};

const FOREVER: u64 = u64::MAX;

fn root(number: usize) -> Result<usize, Failure> {
    if number < SharedHeap::ROOTS {
        return Ok(number);
    }
    Err(Failure::new(Status::BadArgument, format!("there are {} roots, and none is {number}", SharedHeap::ROOTS)))
}

/// Runs a call that may bring a block.
fn status_and_block(
    out: Out<Offset>,
    out_len: Out<usize>,
    call: impl FnOnce() -> Result<Option<Received>, Failure>,
) -> c_int {
    status_and_result(out, || {
        let out_len = non_null(out_len)?;
        let received = call()?.ok_or_else(|| Failure::new(Status::Empty, "no block is there"))?;
        out_len.write(received.len);
        Ok(received.block)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn hq_queue_open(heap: Handle, name: *const c_char, out: Out<u64>) -> c_int {
    // SAFETY: the caller passes a string.
    status_and_result(out, || Ok(non_null(heap)?.queue(unsafe { utf8(name) }?)?.to_bits()))
}

#[unsafe(no_mangle)]
extern "C" fn hq_queue_len(heap: Handle, queue: u64, out: Out<usize>) -> c_int {
    status_and_result(out, || Ok(non_null(heap)?.queue_len(Queue::from_bits(queue))?))
}

#[unsafe(no_mangle)]
extern "C" fn hq_queue_remove(heap: Handle, queue: u64) -> c_int {
    status(|| Ok(non_null(heap)?.remove_queue(Queue::from_bits(queue))?))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn hq_send(heap: Handle, queue: u64, offset: u64) -> c_int {
    // SAFETY: the caller passes a block that it gives up.
    status(|| Ok(unsafe { non_null(heap)?.send(Queue::from_bits(queue), block(offset)?) }?))
}

#[unsafe(no_mangle)]
extern "C" fn hq_receive(heap: Handle, queue: u64, timeout_ns: u64, out: Out<Offset>, out_len: Out<usize>) -> c_int {
    let timeout = if timeout_ns == FOREVER { Duration::MAX } else { Duration::from_nanos(timeout_ns) };
    status_and_block(out, out_len, || Ok(non_null(heap)?.receive_timeout(Queue::from_bits(queue), timeout)?))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn hq_publish(heap: Handle, number: usize, offset: u64) -> c_int {
    // SAFETY: the caller passes a block that it gives up.
    status(|| Ok(unsafe { non_null(heap)?.publish(root(number)?, block(offset)?) }?))
}

#[unsafe(no_mangle)]
extern "C" fn hq_take(heap: Handle, number: usize, out: Out<Offset>, out_len: Out<usize>) -> c_int {
    status_and_block(out, out_len, || Ok(non_null(heap)?.take(root(number)?)?))
}

#[unsafe(no_mangle)]
extern "C" fn hq_root(heap: Handle, number: usize, out: Out<Option<Offset>>) -> c_int {
    status_and_result(out, || Ok(non_null(heap)?.root(root(number)?)))
}

#[unsafe(no_mangle)]
extern "C" fn hq_set_root(heap: Handle, number: usize, offset: Option<Offset>) -> c_int {
    status(|| {
        non_null(heap)?.set_root(root(number)?, offset);
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn hq_compare_exchange_root(
    heap: Handle,
    number: usize,
    expected: Option<&mut Option<Offset>>,
    desired: Option<Offset>,
) -> c_int {
    status(|| {
        let expected = non_null(expected)?;
        if let Err(shown) = non_null(heap)?.compare_exchange_root(root(number)?, *expected, desired) {
            *expected = shown;
            return Err(SharedError::RootOccupied.into());
        }
        Ok(())
    })
}

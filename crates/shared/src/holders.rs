//! Participants and their blocks.

use std::ffi::c_int;

use heapquake_alloc::{Offset, Participant};

use crate::status::{Failure, Handle, Out, Status, answer, block, given, status};

/// The header's `hq_participant`.
#[repr(C)]
#[derive(Clone, Copy)]
struct Words([u32; 3]);

impl Words {
    fn of(participant: Participant) -> Self {
        Self(participant.to_words())
    }

    fn participant(self) -> Result<Participant, Failure> {
        Participant::from_words(self.0).ok_or_else(|| Failure::new(Status::BadArgument, "that is no participant"))
    }
}

/// Copies as many of `all` as fit, and returns how many there are.
///
/// # Safety
/// `items` is null, or has room for `room` of them.
unsafe fn copy_out<T: Copy>(all: &[T], items: *mut T, room: usize) -> Result<usize, Failure> {
    if room > 0 {
        let items = given(std::ptr::NonNull::new(items))?;
        // SAFETY: the caller's promise.
        unsafe { items.as_ptr().copy_from_nonoverlapping(all.as_ptr(), all.len().min(room)) };
    }
    Ok(all.len())
}

#[unsafe(no_mangle)]
extern "C" fn hq_self(heap: Handle, out: Out<Words>) -> c_int {
    answer(out, || Ok(Words::of(given(heap)?.participant())))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn hq_dead_participants(heap: Handle, items: *mut Words, room: usize, count: Out<usize>) -> c_int {
    answer(count, || {
        let dead: Vec<Words> = given(heap)?.dead_participants().into_iter().map(Words::of).collect();
        // SAFETY: the caller passes that much room.
        unsafe { copy_out(&dead, items, room) }
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn hq_blocks_of(
    heap: Handle,
    holder: Words,
    items: *mut Offset,
    room: usize,
    count: Out<usize>,
) -> c_int {
    // SAFETY: the caller passes that much room.
    answer(count, || unsafe { copy_out(&given(heap)?.blocks_of(holder.participant()?), items, room) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn hq_unheld_blocks(heap: Handle, items: *mut Offset, room: usize, count: Out<usize>) -> c_int {
    // SAFETY: the caller passes that much room.
    answer(count, || unsafe { copy_out(&given(heap)?.unheld_blocks(), items, room) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn hq_adopt(heap: Handle, offset: u64) -> c_int {
    // SAFETY: the caller passes a block.
    status(|| Ok(unsafe { given(heap)?.try_adopt(block(offset)?) }?))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn hq_disown(heap: Handle, offset: u64) -> c_int {
    // SAFETY: the caller passes a block.
    status(|| Ok(unsafe { given(heap)?.try_disown(block(offset)?) }?))
}

#[unsafe(no_mangle)]
extern "C" fn hq_requeue(heap: Handle, dead: Words, count: Out<usize>) -> c_int {
    answer(count, || Ok(given(heap)?.requeue(dead.participant()?)?))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn hq_reclaim(heap: Handle, dead: Words, count: Out<usize>) -> c_int {
    // SAFETY: the caller uses none of those blocks again.
    answer(count, || Ok(unsafe { given(heap)?.reclaim(dead.participant()?) }))
}

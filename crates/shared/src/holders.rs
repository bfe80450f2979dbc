//! Participants and their blocks.

use std::ffi::c_int;

use heapquake_alloc::{Offset, Participant};

use crate::status::{Failure, Handle, Out, Status, block, non_null, status, status_and_result};

/// The header's `hq_participant`.
#[repr(C)]
#[derive(Clone, Copy)]
struct CParticipant([u32; 3]);

impl CParticipant {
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
        let items = non_null(std::ptr::NonNull::new(items))?;
        // SAFETY: the caller's promise.
        unsafe { items.as_ptr().copy_from_nonoverlapping(all.as_ptr(), all.len().min(room)) };
    }
    Ok(all.len())
}

#[unsafe(no_mangle)]
extern "C" fn hq_self(heap: Handle, out: Out<CParticipant>) -> c_int {
    status_and_result(out, || Ok(CParticipant::of(non_null(heap)?.participant())))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn hq_dead_participants(
    heap: Handle,
    items: *mut CParticipant,
    room: usize,
    count: Out<usize>,
) -> c_int {
    status_and_result(count, || {
        let dead: Vec<CParticipant> = non_null(heap)?.dead_participants().into_iter().map(CParticipant::of).collect();
        // SAFETY: the caller passes that much room.
        unsafe { copy_out(&dead, items, room) }
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn hq_blocks_of(
    heap: Handle,
    holder: CParticipant,
    items: *mut Offset,
    room: usize,
    count: Out<usize>,
) -> c_int {
    // SAFETY: the caller passes that much room.
    status_and_result(count, || unsafe { copy_out(&non_null(heap)?.blocks_of(holder.participant()?), items, room) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn hq_unheld_blocks(heap: Handle, items: *mut Offset, room: usize, count: Out<usize>) -> c_int {
    // SAFETY: the caller passes that much room.
    status_and_result(count, || unsafe { copy_out(&non_null(heap)?.unheld_blocks(), items, room) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn hq_adopt(heap: Handle, offset: u64) -> c_int {
    // SAFETY: the caller passes a block.
    status(|| Ok(unsafe { non_null(heap)?.try_adopt(block(offset)?) }?))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn hq_disown(heap: Handle, offset: u64) -> c_int {
    // SAFETY: the caller passes a block.
    status(|| Ok(unsafe { non_null(heap)?.try_disown(block(offset)?) }?))
}

#[unsafe(no_mangle)]
extern "C" fn hq_requeue(heap: Handle, dead: CParticipant, count: Out<usize>) -> c_int {
    status_and_result(count, || Ok(non_null(heap)?.requeue(dead.participant()?)?))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn hq_reclaim(heap: Handle, dead: CParticipant, count: Out<usize>) -> c_int {
    // SAFETY: the caller uses none of those blocks again.
    status_and_result(count, || Ok(unsafe { non_null(heap)?.reclaim(dead.participant()?) }))
}

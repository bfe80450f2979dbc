//! A plug-in with more thread-local storage than `dlopen` has static room for.

use std::cell::Cell;

#[global_allocator]
static HEAP: heapquake_alloc::ThreadCached = heapquake_alloc::ThreadCached;

thread_local!(static LARGE: Cell<[u8; 8192]> = const { Cell::new([1; 8192]) });

/// Returns 8192.
#[unsafe(no_mangle)]
pub extern "C" fn count() -> i32 {
    let on_a_new_thread = std::thread::spawn(|| LARGE.with(|large| std::hint::black_box(large).get().to_vec()));
    on_a_new_thread.join().map_or(0, |bytes| bytes.into_iter().map(i32::from).sum())
}

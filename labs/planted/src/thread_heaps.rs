//! One heap for each thread. A thread that exits leaves its heap to the next thread that starts.
//!
//! A thread whose very first allocation comes in the last round of key destructors keeps its heap for ever,
//! because no destructor runs after that.

use std::cell::{Cell, UnsafeCell};
use std::ffi::c_void;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicPtr;
use std::sync::{Mutex, OnceLock};

use crate::classes::{Bin, CHUNK, CLASSES, SmallBlocks, block_size};
use crate::os;
use crate::stack::Stack;

thread_local! {
    /// This is set once the thread has given a heap back. It has no destructor, so it can be read until the end.
    static EXITING: Cell<bool> = const { Cell::new(false) };
}

#[repr(C)]
pub struct Heap {
    /// The stack of orphans links heaps through their first words.
    link: AtomicPtr<u8>,
    orphans: &'static Stack,
    /// Only the thread that holds the heap uses the bins.
    bins: [UnsafeCell<Bin>; CLASSES],
    inboxes: [Stack; CLASSES],
}

/// Returns the place at the start of a block's chunk that names the heap which owns the chunk.
pub fn owner_slot(block: *mut u8) -> *mut &'static Heap {
    block.map_addr(|address| address & !(CHUNK - 1)).cast()
}

impl Heap {
    /// Returns a block from the bin, the inbox or a new chunk.
    ///
    /// # Safety
    ///
    /// The calling thread must hold the heap.
    unsafe fn take<const SOUND_INBOX: bool>(&'static self, class: usize) -> Option<NonNull<u8>> {
        // SAFETY: the caller holds the heap.
        let bin = unsafe { &mut *self.bins[class].get() };
        if bin.free.is_null() {
            bin.free = self.inboxes[class].take_all::<SOUND_INBOX>();
        }
        bin.take(class).or_else(|| {
            let (chunk, header) = (os::map(CHUNK, CHUNK)?, block_size(class));
            // SAFETY: the chunk is new. Its first block names the owner, and the bin gets the rest.
            unsafe {
                owner_slot(chunk.as_ptr()).write(self);
                bin.supply(chunk.add(header), CHUNK - header);
            }
            bin.take(class)
        })
    }

    /// Leaves the heap to another thread.
    ///
    /// # Safety
    ///
    /// The calling thread must hold the heap, and holds it no longer.
    unsafe fn abandon(&'static self) {
        // SAFETY: a heap begins with its link and is never unmapped.
        unsafe { self.orphans.push(NonNull::from(self).cast()) }
    }
}

unsafe extern "C" fn thread_exits(heap: *mut c_void) {
    EXITING.set(true);
    // SAFETY: the key's value was the heap that this thread holds, and the system has cleared the key.
    unsafe { (*heap.cast::<Heap>()).abandon() }
}

struct Registry {
    key: libc::pthread_key_t,
    /// The stack has its own mapping, because threads may exit after the allocator has moved or gone.
    orphans: &'static Stack,
}

impl Registry {
    fn held_heap(&self) -> Option<&'static Heap> {
        // SAFETY: the key is never deleted, and its value is null or a heap.
        unsafe { libc::pthread_getspecific(self.key).cast::<Heap>().as_ref() }
    }

    fn adopt_or_make<const SOUND_POP: bool>(&self) -> Option<&'static Heap> {
        match self.orphans.pop::<SOUND_POP>() {
            // SAFETY: only heaps go on this stack, and they are never unmapped.
            Some(orphan) => Some(unsafe { orphan.cast().as_ref() }),
            None => os::leak(Heap {
                link: AtomicPtr::new(ptr::null_mut()),
                orphans: self.orphans,
                bins: [const { UnsafeCell::new(Bin::EMPTY) }; CLASSES],
                inboxes: [const { Stack::new() }; CLASSES],
            }),
        }
    }
}

pub struct ThreadHeaps<const SOUND_POP: bool, const SOUND_INBOX: bool> {
    registry: OnceLock<Registry>,
    starting: Mutex<()>,
}

impl<const SOUND_POP: bool, const SOUND_INBOX: bool> ThreadHeaps<SOUND_POP, SOUND_INBOX> {
    /// Makes the registry. After a failure, the next call tries again.
    #[cold]
    fn start(&self) -> Option<&Registry> {
        let _alone = self.starting.lock();
        if let Some(registry) = self.registry.get() {
            return Some(registry);
        }
        let (orphans, mut key) = (os::leak(Stack::new())?, 0);
        // SAFETY: `key` is writable, and only heaps are ever stored under it.
        let made = unsafe { libc::pthread_key_create(&mut key, Some(thread_exits)) } == 0;
        made.then(|| self.registry.get_or_init(|| Registry { key, orphans }))
    }

    #[cold]
    fn take_without_heap(&self, class: usize) -> Option<NonNull<u8>> {
        let registry = self.registry.get().or_else(|| self.start())?;
        let heap = registry.adopt_or_make::<SOUND_POP>()?;
        // SAFETY: the key is valid. With `SOUND_POP`, this thread alone holds the heap until it abandons it.
        unsafe {
            let block = heap.take::<SOUND_INBOX>(class);
            // An exiting thread only borrows the heap, because its destructor may not run again.
            if EXITING.get() || libc::pthread_setspecific(registry.key, ptr::from_ref(heap).cast()) != 0 {
                heap.abandon();
            }
            block
        }
    }
}

impl<const SOUND_POP: bool, const SOUND_INBOX: bool> SmallBlocks for ThreadHeaps<SOUND_POP, SOUND_INBOX> {
    const EMPTY: Self = Self { registry: OnceLock::new(), starting: Mutex::new(()) };

    fn take(&self, class: usize) -> Option<NonNull<u8>> {
        match self.registry.get().and_then(Registry::held_heap) {
            // SAFETY: this thread holds the heap.
            Some(heap) => unsafe { heap.take::<SOUND_INBOX>(class) },
            None => self.take_without_heap(class),
        }
    }

    unsafe fn give(&self, block: NonNull<u8>, class: usize) {
        let held = self.registry.get().and_then(Registry::held_heap);
        // SAFETY: the caller gives the block up, its chunk names its owner, and only the holder uses the bin.
        unsafe {
            let owner = owner_slot(block.as_ptr()).read();
            if held.is_some_and(|heap| ptr::eq(heap, owner)) {
                (*owner.bins[class].get()).give(block);
            } else {
                owner.inboxes[class].push(block);
            }
        }
    }
}

//! A C heap on a caller's pool, behind the functions of `heapquake_pool.h`, as a subject.

use std::ffi::{CStr, CString, c_int, c_void};
use std::ptr::null_mut;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::Calls;
use super::library::last_error;
use crate::fault::{Fault, FaultKind};
use crate::plan::{Align, IMPOSSIBLE_SIZE};
use crate::system::guarded::GuardedRegion;

/// The alignment that the header asks of a plain request.
pub(crate) const POOL_ALIGN: usize = 8;

type Handle = *mut c_void;

struct Functions {
    create: unsafe extern "C" fn(*mut u8, usize) -> Handle,
    malloc: unsafe extern "C" fn(Handle, usize) -> *mut u8,
    free: unsafe extern "C" fn(Handle, *mut u8),
    realloc: Option<unsafe extern "C" fn(Handle, *mut u8, usize) -> *mut u8>,
    memalign: Option<unsafe extern "C" fn(Handle, usize, usize) -> *mut u8>,
    check: Option<unsafe extern "C" fn(Handle) -> c_int>,
    used: Option<unsafe extern "C" fn(Handle) -> usize>,
}

pub(crate) struct PoolSubject {
    functions: Functions,
    heap: Handle,
    /// For a heap that has no lock of its own, and is measured on several threads.
    lock: Option<Mutex<()>>,
    /// With this, each block must lie in the part of the pool that the heap says it has taken.
    stray_block: Option<Mutex<Option<Fault>>>,
    region: GuardedRegion,
}

// SAFETY: the heap has its own lock, or gets `lock`, or is only ever given plans of one thread.
unsafe impl Sync for PoolSubject {}

/// # Safety
/// `library` is open, and `F` is the type of a pointer to that function.
unsafe fn find<F>(library: *mut c_void, name: &CStr) -> Option<F> {
    // SAFETY: the caller's promise.
    unsafe {
        let address = libc::dlsym(library, name.as_ptr());
        if address.is_null() { None } else { Some(std::mem::transmute_copy(&address)) }
    }
}

impl PoolSubject {
    /// # Safety
    /// The library's code runs. It is trusted to define its functions as the header declares them.
    pub(crate) unsafe fn open(
        path: &str,
        region: GuardedRegion,
        needs_a_lock: bool,
        is_checked: bool,
    ) -> Result<Self, String> {
        let file = CString::new(path).map_err(|error| error.to_string())?;
        let missing = || format!("{path} has changed");
        // SAFETY: the caller's promise.
        unsafe {
            let library = libc::dlopen(file.as_ptr(), libc::RTLD_NOW | libc::RTLD_LOCAL);
            if library.is_null() {
                return Err(last_error());
            }
            let functions = Functions {
                create: find(library, c"heapquake_pool_create").ok_or_else(missing)?,
                malloc: find(library, c"heapquake_pool_malloc").ok_or_else(missing)?,
                free: find(library, c"heapquake_pool_free").ok_or_else(missing)?,
                realloc: find(library, c"heapquake_pool_realloc"),
                memalign: find(library, c"heapquake_pool_memalign"),
                check: find(library, c"heapquake_pool_check"),
                used: find(library, c"heapquake_pool_used"),
            };
            let heap = (functions.create)(region.start(), region.size());
            if heap.is_null() {
                return Err(format!("the heap refuses a pool of {} bytes", region.size()));
            }
            let stray_block = (is_checked && functions.used.is_some()).then(Mutex::default);
            Ok(Self { functions, heap, lock: needs_a_lock.then(Mutex::default), stray_block, region })
        }
    }

    #[inline]
    fn turn(&self) -> Option<MutexGuard<'_, ()>> {
        self.lock.as_ref().map(|lock| lock.lock().unwrap_or_else(PoisonError::into_inner))
    }

    #[inline]
    fn received(&self, block: *mut u8, size: usize) -> *mut u8 {
        if let Some(stray_block) = self.stray_block.as_ref().filter(|_| !block.is_null()) {
            let end = block.addr().wrapping_sub(self.region.start().addr()).saturating_add(size);
            let used = self.used_bytes();
            if let Some(used) = used.filter(|&used| end as u64 > used && size > 0) {
                let message = format!("{size} bytes at {block:?} end beyond the {used} bytes that the heap has taken");
                stray_block
                    .lock()
                    .unwrap_or_else(PoisonError::into_inner)
                    .get_or_insert(Fault::new(FaultKind::OutOfBounds, message));
            }
        }
        block
    }
}

// SAFETY: the promise that the header asks for.
unsafe impl Calls for PoolSubject {
    #[inline]
    fn malloc(&self, size: usize, align: Align) -> *mut u8 {
        let turn = self.turn();
        // SAFETY: the heap is whole, and takes any size.
        let block = unsafe {
            match self.functions.memalign {
                _ if align.bytes() <= POOL_ALIGN => (self.functions.malloc)(self.heap, size),
                Some(memalign) => memalign(self.heap, align.bytes(), size),
                None => null_mut(),
            }
        };
        drop(turn);
        self.received(block, size)
    }

    #[inline]
    fn calloc(&self, size: usize, align: Align) -> *mut u8 {
        let block = self.malloc(size, align);
        let is_inside = self.region.widest().contains(&block.addr()) && size <= self.region.widest().end - block.addr();
        if is_inside {
            // SAFETY: a new block of `size` bytes.
            unsafe { block.write_bytes(0, size) };
        }
        block
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, size: usize, align: Align, new_size: usize) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe {
            match self.functions.realloc {
                _ if new_size == 0 => {
                    self.free(block, size, align);
                    null_mut()
                }
                // C's realloc does not keep a larger alignment.
                Some(realloc) if align.bytes() <= POOL_ALIGN => {
                    let turn = self.turn();
                    let moved = realloc(self.heap, block, new_size);
                    drop(turn);
                    self.received(moved, new_size)
                }
                _ if new_size as u64 >= IMPOSSIBLE_SIZE => self.malloc(new_size, align),
                _ => self.resize(block, (size, align), (new_size, align), false),
            }
        }
    }

    #[inline]
    unsafe fn free(&self, block: *mut u8, _: usize, _: Align) {
        let _turn = self.turn();
        // SAFETY: the caller's promise.
        unsafe { (self.functions.free)(self.heap, block) }
    }

    fn region(&self) -> Option<&GuardedRegion> {
        Some(&self.region)
    }

    fn complaint(&self) -> Option<Fault> {
        self.stray_block.as_ref()?.lock().unwrap_or_else(PoisonError::into_inner).take()
    }

    fn self_check(&self) -> Result<(), String> {
        let _turn = self.turn();
        // SAFETY: the function's only argument is the heap that `create` returned.
        match self.functions.check.map_or(0, |check| unsafe { check(self.heap) }) {
            0 => Ok(()),
            code => Err(format!("heapquake_pool_check returns {code}")),
        }
    }

    fn used_bytes(&self) -> Option<u64> {
        let _turn = self.turn();
        // SAFETY: the function's only argument is the heap that `create` returned.
        self.functions.used.map(|used| unsafe { used(self.heap) } as u64)
    }

    fn entry_points(&self) -> Vec<usize> {
        let Functions { malloc, free, realloc, memalign, .. } = self.functions;
        let optional = [realloc.map(|function| function as usize), memalign.map(|function| function as usize)];
        [malloc as usize, free as usize].into_iter().chain(optional.into_iter().flatten()).collect()
    }
}

//! A C heap on a caller's pool, behind the functions of `heapquake_pool.h`, as a subject.

use std::ffi::{CStr, CString, c_int, c_void};
use std::ptr::null_mut;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::Calls;
use super::library::last_error;
use super::symbols::{Arguments, Symbols};
use crate::call::{Align, IMPOSSIBLE_SIZE, Parameter, Symbol};
use crate::fault::{Fault, FaultKind};
use crate::system::guarded::GuardedRegion;

/// The alignment that the header asks of a plain request.
pub(crate) const POOL_ALIGN: usize = 8;

type Handle = *mut c_void;

const MALLOC: Symbol = Symbol::named("heapquake_pool_malloc");
const MEMALIGN: Symbol = Symbol::named("heapquake_pool_memalign");
const REALLOC: Symbol = Symbol::named("heapquake_pool_realloc");
const FREE: Symbol = Symbol::named("heapquake_pool_free");

pub(crate) struct PoolSubject {
    symbols: Symbols,
    check: Option<unsafe extern "C" fn(Handle) -> c_int>,
    used: Option<unsafe extern "C" fn(Handle) -> usize>,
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
            let own = |symbol: Symbol| {
                find(library, &CString::new(symbol.name()).ok().filter(|_| symbol.takes(Parameter::Heap))?)
            };
            let symbols = Symbols::new(|symbol| own(symbol).unwrap_or(std::ptr::null()));
            let create = find(library, c"heapquake_pool_create").filter(|_| symbols.has(MALLOC) && symbols.has(FREE));
            let create: unsafe extern "C" fn(*mut u8, usize) -> Handle = create.ok_or_else(missing)?;
            let (check, used) = (find(library, c"heapquake_pool_check"), find(library, c"heapquake_pool_used"));
            let heap = create(region.start(), region.size());
            if heap.is_null() {
                return Err(format!("the heap refuses a pool of {} bytes", region.size()));
            }
            let stray_block = (is_checked && used.is_some()).then(Mutex::default);
            Ok(Self { symbols, check, used, heap, lock: needs_a_lock.then(Mutex::default), stray_block, region })
        }
    }

    #[inline]
    fn turn(&self) -> Option<MutexGuard<'_, ()>> {
        self.lock.as_ref().map(|lock| lock.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Returns null if the library lacks the function.
    ///
    /// # Safety
    /// `block` is live, if the function takes one.
    #[inline(always)]
    unsafe fn call(&self, symbol: Symbol, block: *mut u8, size: usize, align: Align) -> *mut u8 {
        let _turn = self.turn();
        let arguments = Arguments { heap: self.heap, ..Arguments::new(block, size, align.bytes()) };
        // SAFETY: the caller's promise, and the heap takes any size.
        unsafe { self.symbols.call(symbol, arguments) }.unwrap_or(null_mut())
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
        // SAFETY: neither function takes a block.
        let block = unsafe {
            match align.bytes() {
                ..=POOL_ALIGN => self.call(MALLOC, null_mut(), size, align),
                _ => self.call(MEMALIGN, null_mut(), size, align),
            }
        };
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
            if new_size == 0 {
                self.free(block, size, align);
                null_mut()
            } else if self.symbols.has(REALLOC) && align.bytes() <= POOL_ALIGN {
                // C's realloc would not keep a larger alignment.
                self.received(self.call(REALLOC, block, new_size, align), new_size)
            } else if new_size as u64 >= IMPOSSIBLE_SIZE {
                self.malloc(new_size, align)
            } else {
                self.resize(block, (size, align), (new_size, align), false)
            }
        }
    }

    #[inline]
    unsafe fn free(&self, block: *mut u8, _: usize, _: Align) {
        // SAFETY: the caller's promise.
        unsafe { self.call(FREE, block, 0, Align::NATURAL) };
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
        match self.check.map_or(0, |check| unsafe { check(self.heap) }) {
            0 => Ok(()),
            code => Err(format!("heapquake_pool_check returns {code}")),
        }
    }

    fn used_bytes(&self) -> Option<u64> {
        let _turn = self.turn();
        // SAFETY: the function's only argument is the heap that `create` returned.
        self.used.map(|used| unsafe { used(self.heap) } as u64)
    }

    fn entry_points(&self) -> Vec<usize> {
        self.symbols.addresses()
    }
}

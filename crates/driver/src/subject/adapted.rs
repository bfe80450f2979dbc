//! A heap that is called through closures, on one thread, as a subject.

use std::alloc::Layout;
use std::any::Any;
use std::cell::RefCell;
use std::collections::HashMap;
use std::ptr::null_mut;
use std::rc::Rc;

use super::Calls;
use crate::call::{Align, Family, Function, IMPOSSIBLE_SIZE};
use crate::code::breakpoints::this_thread;
use crate::event::Hook;
use crate::fault::{Fault, FaultKind};
use crate::system::guarded::GuardedRegion;

/// What a heap answers to a request.
pub(crate) struct Grant {
    pub(crate) start: *mut u8,
    pub(crate) len: usize,
    /// What an allocator of offsets wants back.
    pub(crate) handle: Option<Box<dyn Any>>,
}

#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub(crate) layout: Layout,
    pub(crate) zeroed: bool,
    /// The start of the region, which offsets count from.
    pub(crate) base: *mut u8,
}

pub(crate) type Allocate<'a, H> = dyn Fn(&mut H, Request) -> Option<Grant> + 'a;
pub(crate) type Free<'a, H> = dyn Fn(&mut H, Grant, Layout) + 'a;
/// The outer `None` says that the heap has no call for this change.
pub(crate) type Resize<'a, H> = dyn Fn(&mut H, *mut u8, Layout, Request) -> Option<Option<Grant>> + 'a;
pub(crate) type SelfCheck<'a, H> = dyn Fn(&mut H) -> Result<(), String> + 'a;
pub(crate) type Extend<'a, H> = dyn Fn(&mut H, usize, usize) + 'a;
pub(crate) type Operation<'a, H> = dyn Fn(&mut H, u64) + 'a;

/// All that can be done to a heap of type `H`.
pub(crate) struct Methods<'a, H> {
    pub(crate) allocate: Rc<Allocate<'a, H>>,
    pub(crate) free: Rc<Free<'a, H>>,
    pub(crate) resize: Option<Rc<Resize<'a, H>>>,
    pub(crate) extend: Option<Rc<Extend<'a, H>>>,
    pub(crate) reset: Option<Rc<Operation<'a, H>>>,
    pub(crate) self_check: Option<Rc<SelfCheck<'a, H>>>,
    pub(crate) operations: Vec<Rc<Operation<'a, H>>>,
    /// The alignment of a plain request.
    pub(crate) natural: usize,
    /// Whether the heap follows the `Allocator` trait: it takes empty layouts, and zeroes blocks itself.
    pub(crate) is_an_allocator: bool,
}

impl<'a, H> Methods<'a, H> {
    pub(crate) fn new(
        allocate: impl Fn(&mut H, Request) -> Option<Grant> + 'a,
        free: impl Fn(&mut H, Grant, Layout) + 'a,
    ) -> Self {
        Self {
            allocate: Rc::new(allocate),
            free: Rc::new(free),
            resize: None,
            extend: None,
            reset: None,
            self_check: None,
            operations: Vec::new(),
            natural: super::rust::USUAL_ALIGN,
            is_an_allocator: false,
        }
    }
}

pub(crate) struct AdaptedSubject<'a, H> {
    methods: Rc<Methods<'a, H>>,
    state: RefCell<State<H>>,
    owner: usize,
    /// The region comes last, so that it is dropped after the heap that lies on it.
    region: Option<GuardedRegion>,
}

struct State<H> {
    heap: Box<H>,
    /// The blocks that are not empty, by their address.
    grants: HashMap<usize, Grant>,
    /// The bytes that were granted for empty requests. An empty block may share its address with another.
    spare_grants: HashMap<usize, Grant>,
    complaint: Option<Fault>,
}

// SAFETY: `state` lets no thread but the owner at the heap or the closures.
unsafe impl<H> Sync for AdaptedSubject<'_, H> {}

impl<'a, H> AdaptedSubject<'a, H> {
    pub(crate) fn new(heap: Box<H>, methods: Rc<Methods<'a, H>>, region: Option<GuardedRegion>) -> Self {
        let state = RefCell::new(State { heap, grants: HashMap::new(), spare_grants: HashMap::new(), complaint: None });
        Self { methods, state, owner: this_thread(), region }
    }

    fn state(&self) -> std::cell::RefMut<'_, State<H>> {
        assert_eq!(this_thread(), self.owner, "this heap is for one thread");
        self.state.borrow_mut()
    }

    fn layout(&self, size: usize, align: Align) -> Option<Layout> {
        let size = if self.methods.is_an_allocator { size } else { size.max(1) };
        Layout::from_size_align(size, if align == Align::NATURAL { self.methods.natural } else { align.bytes() }).ok()
    }

    fn request(&self, layout: Layout, zeroed: bool) -> Request {
        Request { layout, zeroed, base: self.region.as_ref().map_or(null_mut(), GuardedRegion::start) }
    }

    /// What is wrong with a grant that only this subject can see.
    fn objection(&self, state: &State<H>, grant: &Grant, size: usize) -> Option<Fault> {
        let (start, len) = (grant.start.addr(), grant.len);
        let outside = self.region.as_ref().filter(|region| {
            let offset = start.wrapping_sub(region.start().addr());
            len > 0 && offset.saturating_add(len) > region.size()
        });
        let (kind, message) = if size as u64 >= IMPOSSIBLE_SIZE {
            (FaultKind::SizeOverflow, format!("a request that no machine can meet returned {start:#x}"))
        } else if len < size || len as u64 >= IMPOSSIBLE_SIZE {
            (FaultKind::UsableSize, format!("a request for {size} bytes returns a block of {len}"))
        } else if let Some(region) = outside {
            let offset = start.wrapping_sub(region.start().addr()) as isize;
            (
                FaultKind::OutOfBounds,
                format!("{len} bytes at offset {offset} are not inside the region of {} bytes", region.size()),
            )
        } else if size > 0 && state.grants.contains_key(&start) {
            (FaultKind::Overlap, format!("the block at {start:#x} is given out again while it is live"))
        } else {
            return None;
        };
        Some(Fault::new(kind, message))
    }

    /// Files a grant, whose bytes from `zero_from` on must be zero. One that is wrong becomes null and a complaint.
    fn receive(&self, state: &mut State<H>, grant: Grant, size: usize, zero_from: Option<usize>) -> *mut u8 {
        if let Some(objection) = self.objection(state, &grant, size) {
            state.complaint.get_or_insert(objection);
            return null_mut();
        }
        let (start, len) = (grant.start, grant.len);
        if let Some(from) = zero_from.filter(|&from| from < len) {
            // SAFETY: the heap has just granted these bytes.
            let bytes = unsafe { std::slice::from_raw_parts(start.add(from), (len - from).min(1 << 16)) };
            if let Some(offset) = bytes.iter().position(|&byte| byte != 0) {
                let message = format!("byte {} of the {len} that it returns at {start:?} is not zeroed", from + offset);
                state.complaint.get_or_insert(Fault::new(FaultKind::CallocNotZero, message));
            }
        }
        if size > 0 {
            state.grants.insert(start.addr(), grant);
        } else if len > 0 {
            state.spare_grants.insert(start.addr(), grant);
        }
        start
    }

    fn allocate_block(&self, size: usize, align: Align, zeroed: bool) -> *mut u8 {
        let (state, Some(layout)) = (&mut *self.state(), self.layout(size, align)) else { return null_mut() };
        let Some(grant) = (self.methods.allocate)(&mut state.heap, self.request(layout, zeroed)) else {
            return null_mut();
        };
        // The engine verifies the bytes that were asked for, and knows of no others.
        let start = self.receive(state, grant, layout.size(), zeroed.then_some(layout.size()));
        if zeroed && !self.methods.is_an_allocator && !start.is_null() {
            // SAFETY: the heap has just granted these bytes.
            unsafe { start.write_bytes(0, layout.size()) };
        }
        start
    }

    fn take_grant(state: &mut State<H>, start: *mut u8, size: usize) -> Grant {
        let grants = if size > 0 { &mut state.grants } else { &mut state.spare_grants };
        grants.remove(&start.addr()).unwrap_or(Grant { start, len: size, handle: None })
    }

    /// Resizes through the heap's own call. `None` if it has none for this change.
    fn resize_block(&self, block: *mut u8, old: Layout, new: Layout, zeroed: bool) -> Option<*mut u8> {
        let state = &mut *self.state();
        let resize = self.methods.resize.as_ref()?;
        let Some(grant) = resize(&mut state.heap, block, old, self.request(new, zeroed))? else {
            return Some(null_mut());
        };
        // The bytes that the old block had beyond its layout may be kept.
        let old_len = Self::take_grant(state, block, old.size()).len;
        Some(self.receive(state, grant, new.size(), (zeroed && new.size() >= old.size()).then_some(old_len)))
    }
}

// SAFETY: the promise of the heap behind the closures. It runs only in a process of its own, unless
// it implements the `Allocator` trait, which makes that promise.
unsafe impl<H> Calls for AdaptedSubject<'_, H> {
    fn malloc(&self, size: usize, align: Align) -> *mut u8 {
        self.allocate_block(size, align, false)
    }

    fn calloc(&self, size: usize, align: Align) -> *mut u8 {
        self.allocate_block(size, align, true)
    }

    unsafe fn realloc(&self, block: *mut u8, size: usize, align: Align, new_size: usize) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe {
            if new_size == 0 {
                self.free(block, size, align);
                return null_mut();
            }
            self.resize(block, (size, align), (new_size, align), false)
        }
    }

    unsafe fn free(&self, block: *mut u8, size: usize, align: Align) {
        // SAFETY: the caller's promise.
        unsafe { self.release(Function::FREE, block, size, align, Family::Other) }
    }

    /// In a sized free, the layout has the whole length that was granted, which fits the block too.
    unsafe fn release(&self, function: Function, block: *mut u8, size: usize, align: Align, _: Family) {
        let (state, Some(layout)) = (&mut *self.state(), self.layout(size, align)) else { return };
        let grant = Self::take_grant(state, block, layout.size());
        let whole = Layout::from_size_align(grant.len, layout.align()).ok().filter(|_| function != Function::FREE);
        (self.methods.free)(&mut state.heap, grant, whole.unwrap_or(layout));
    }

    unsafe fn usable_size(&self, block: *mut u8, size: usize) -> Option<usize> {
        self.state().grants.get(&block.addr()).map(|grant| grant.len).filter(|_| size > 0)
    }

    unsafe fn resize(&self, block: *mut u8, old: (usize, Align), new: (usize, Align), zeroed: bool) -> *mut u8 {
        let (Some(from), Some(to)) = (self.layout(old.0, old.1), self.layout(new.0, new.1)) else { return null_mut() };
        self.resize_block(block, from, to, zeroed).unwrap_or_else(|| {
            let moved = self.allocate_block(new.0, new.1, zeroed);
            if !moved.is_null() {
                // SAFETY: the caller's promise, and both blocks have that many bytes.
                unsafe {
                    moved.copy_from(block, old.0.min(new.0));
                    self.free(block, old.0, old.1);
                }
            }
            moved
        })
    }

    unsafe fn hook(&self, hook: Hook) {
        let State { heap, grants, spare_grants, .. } = &mut *self.state();
        let Methods { extend, reset, operations, .. } = &*self.methods;
        match hook {
            Hook::Extend(bytes) => {
                if let Some((extend, region)) = extend.as_ref().zip(self.region.as_ref()) {
                    let added = region.extend(bytes as usize);
                    extend(heap, added, region.size());
                }
            }
            Hook::Reset => {
                if let Some(reset) = reset {
                    grants.clear();
                    spare_grants.clear();
                    reset(heap, 0);
                }
            }
            Hook::Operation { index, number } => {
                if let Some(operation) = operations.get(usize::from(index)) {
                    operation(heap, number);
                }
            }
        }
    }

    fn has_reset(&self) -> bool {
        self.methods.reset.is_some()
    }

    fn region(&self) -> Option<&GuardedRegion> {
        self.region.as_ref()
    }

    fn complaint(&self) -> Option<Fault> {
        self.state().complaint.take()
    }

    fn self_check(&self) -> Result<(), String> {
        let heap = &mut self.state().heap;
        self.methods.self_check.as_ref().map_or(Ok(()), |check| check(heap))
    }
}

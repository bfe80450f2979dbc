//! Heaps that implement no allocator trait, and operations of a user's own.

use std::alloc::Layout;
use std::panic::Location;
use std::ptr::{NonNull, null_mut};
use std::rc::Rc;

use super::api::AnyAllocator;
use super::capabilities::{CallSite, Capabilities, Interface, Threads};
use super::definition::{Allocator, Extent, on_a_region};
use crate::engine::Maker;
use crate::event::Hook;
use crate::subject::adapted::{AdaptedSubject, Grant, Methods};
use crate::subject::{Contract, Promises};
use crate::system::guarded::Placement;
use crate::system::unshare::apart_from_files;

/// The bytes by which `extend` can grow a region.
const SPARE: usize = 64 << 10;

/// A heap of type `H`, described by closures. [`Check::run_adapter`](crate::Check::run_adapter)
/// checks it on one thread, so it need be neither `Send` nor `Sync`.
///
/// ```
/// use heapquake_driver::{Adapter, Check};
///
/// // An arena of offsets, with no memory behind it.
/// struct Arena {
///     next: usize,
///     end: usize,
/// }
///
/// let arena = Adapter::of_offsets(
///     |size| Arena { next: 0, end: size },
///     |arena, layout| {
///         let offset = arena.next;
///         arena.next = offset.checked_add(layout.size()).filter(|&next| next <= arena.end)?;
///         Some((offset, ()))
///     },
///     |_arena, _handle| (),
/// )
/// .extend(|arena, _added, size| arena.end = size)
/// .reset(|arena| arena.next = 0);
/// Check::new().scenario("regions")?.seeds(1).run_adapter(arena).unwrap();
/// # Ok::<(), heapquake_driver::InputError>(())
/// ```
pub struct Adapter<'a, H> {
    make: Rc<dyn Fn(*mut u8, usize) -> H + 'a>,
    methods: Methods<'a, H>,
    call_site: CallSite,
}

impl<'a, H: 'a> Adapter<'a, H> {
    fn new(make: impl Fn(*mut u8, usize) -> H + 'a, methods: Methods<'a, H>, call_site: CallSite) -> Self {
        Self { make: Rc::new(make), methods, call_site }
    }

    /// A heap that finds its own memory. Its blocks are written to, so it is checked only in forked processes.
    #[track_caller]
    pub fn owning(
        make: impl Fn() -> H + 'a,
        allocate: impl Fn(&mut H, Layout) -> Option<NonNull<u8>> + 'a,
        free: impl Fn(&mut H, NonNull<u8>, Layout) + 'a,
    ) -> Self {
        Self::new(move |_, _| make(), of_pointers(allocate, free), CallSite::here(Interface::Owning))
    }

    /// A heap on regions that the check supplies, as in [`check_region`](crate::check_region). `make`
    /// gets a region's start and size, and may refuse it by a panic. `free` gets only live blocks.
    #[track_caller]
    pub fn on_region(
        make: impl Fn(*mut u8, usize) -> H + 'a,
        allocate: impl Fn(&mut H, Layout) -> Option<NonNull<u8>> + 'a,
        free: impl Fn(&mut H, NonNull<u8>, Layout) + 'a,
    ) -> Self {
        Self::new(make, of_pointers(allocate, free), CallSite::here(Interface::OnRegion))
    }

    /// An allocator of offsets into a range of the size that `make` gets. `allocate` returns an
    /// offset, and whatever `free` needs. It is asked for no alignment, unless
    /// [`Check::max_align`](crate::Check::max_align) says that it has some.
    #[track_caller]
    pub fn of_offsets<T: 'static>(
        make: impl Fn(usize) -> H + 'a,
        allocate: impl Fn(&mut H, Layout) -> Option<(usize, T)> + 'a,
        free: impl Fn(&mut H, T) + 'a,
    ) -> Self {
        let methods = Methods::new(
            move |heap, request| {
                let (offset, handle) = allocate(heap, request.layout)?;
                let start = request.base.wrapping_add(offset);
                Some(Grant { start, len: request.layout.size(), handle: Some(Box::new(handle)) })
            },
            move |heap, grant, _| {
                if let Some(Ok(handle)) = grant.handle.map(|handle| handle.downcast()) {
                    free(heap, *handle);
                }
            },
        );
        Self::new(move |_, size| make(size), Methods { natural: 1, ..methods }, CallSite::here(Interface::Offsets))
    }

    /// An `Allocator`, as in [`check_allocator`](crate::check_allocator), to which operations can be added.
    #[track_caller]
    pub fn of_allocator<Release>(make: impl Fn() -> H + 'a) -> Self
    where
        H: AnyAllocator<Release>,
    {
        let granted = |block: NonNull<[u8]>| Grant { start: block.as_ptr().cast(), len: block.len(), handle: None };
        let mut methods = Methods::new(
            move |heap: &mut H, request| heap.request(request.layout, request.zeroed).map(granted),
            // SAFETY: the subject passes a live block, and a layout that fits it.
            |heap, grant, layout| unsafe { heap.give_back(NonNull::new_unchecked(grant.start), layout) },
        );
        methods.is_an_allocator = true;
        methods.resize = Some(Rc::new(move |heap, block, old, new| {
            // SAFETY: the subject passes a live block, and an old layout that fits it.
            Some(unsafe { heap.change(NonNull::new_unchecked(block), old, new.layout, new.zeroed) }.map(granted))
        }));
        Self::new(move |_, _| make(), methods, CallSite::here(Interface::Allocator))
    }

    #[track_caller]
    fn noting(mut self, method: &'static str) -> Self {
        self.call_site.methods.push((method, Location::caller()));
        self
    }

    /// Gives a live block a new size at the same alignment, and keeps its contents. With `None` the
    /// block stays as it was. An allocator of offsets and an `Allocator` have no use for this.
    #[must_use]
    #[track_caller]
    pub fn resize(mut self, resize: impl Fn(&mut H, NonNull<u8>, Layout, usize) -> Option<NonNull<u8>> + 'a) -> Self {
        if matches!(self.call_site.interface, Interface::Offsets | Interface::Allocator) {
            return self;
        }
        self.methods.resize = Some(Rc::new(move |heap, block, old, new| {
            let (block, len) = (NonNull::new(block)?, new.layout.size());
            if new.layout.align() != old.align() || new.zeroed {
                return None;
            }
            let resized = resize(heap, block, old, len);
            Some(resized.map(|start| Grant { start: start.as_ptr(), len, handle: None }))
        }));
        self.noting("resize")
    }

    /// Tells the heap that its region has grown at its end, which happens now and then. `extend` gets the bytes
    /// that were added, and the new size.
    #[must_use]
    #[track_caller]
    pub fn extend(mut self, extend: impl Fn(&mut H, usize, usize) + 'a) -> Self {
        self.methods.extend = Some(Rc::new(extend));
        self.noting("extend")
    }

    /// Frees every block at once. The check calls `reset` now and then. A heap that has this may be an arena.
    #[must_use]
    #[track_caller]
    pub fn reset(mut self, reset: impl Fn(&mut H) + 'a) -> Self {
        self.methods.reset = Some(Rc::new(move |heap, _| reset(heap)));
        self.noting("reset")
    }

    /// Has the heap check itself between calls. An error from `check` is a fault.
    #[must_use]
    #[track_caller]
    pub fn self_check(mut self, check: impl Fn(&mut H) -> Result<(), String> + 'a) -> Self {
        self.methods.self_check = Some(Rc::new(check));
        self.noting("self_check")
    }

    /// Adds an operation that must leave live blocks alone, such as a trim. It is called now and
    /// then with a seeded number. Scripts count such operations from 0, and up to 256 are used.
    #[must_use]
    #[track_caller]
    pub fn operation(mut self, operation: impl Fn(&mut H, u64) + 'a) -> Self {
        self.methods.operations.push(Rc::new(operation));
        self.noting("operation")
    }

    /// `max_align` is the most that the user promises.
    pub(crate) fn into_allocator(self, max_align: Option<usize>) -> Allocator<'a> {
        let Self { make, methods, call_site } = self;
        let spare = if methods.extend.is_some() { SPARE } else { 0 };
        let (placement, max_align) = match call_site.interface {
            Interface::OnRegion => (Some(Placement { spare, ..Placement::HOSTILE }), None),
            Interface::Offsets => (Some(Placement { spare, ..Placement::PLAIN }), max_align.or(Some(1))),
            _ => (None, None),
        };
        let mut hooks = Vec::new();
        if placement.is_some() && methods.extend.is_some() {
            hooks.push(Hook::Extend(0));
        }
        if methods.reset.is_some() {
            hooks.push(Hook::Reset);
        }
        let indices = (0..=u8::MAX).take(methods.operations.len());
        hooks.extend(indices.map(|index| Hook::Operation { index, number: 0 }));
        let needs_a_fork = call_site.interface != Interface::Allocator || !call_site.methods.is_empty();
        let capabilities = Capabilities {
            threads: Threads::One,
            placement,
            realigns: methods.is_an_allocator,
            hooks,
            // Offsets are often kept in 32 bits, and the user's closure would have to guard the cast.
            max_size: (call_site.interface == Interface::Offsets).then_some(1 << 30),
            is_behind_closures: true,
            call_site: Some(call_site),
            ..Capabilities::default()
        };
        let promises = Promises { contract: Contract::Rust { natural: methods.natural }, max_align };
        let methods = Rc::new(methods);
        let factory = Maker(Box::new(move |size| {
            let (heap, region) = match placement {
                Some(placement) => on_a_region(size, placement, &*make).map(|(heap, region)| (heap, Some(region)))?,
                None => (Box::new(apart_from_files(make(null_mut(), 0))?), None),
            };
            Ok(AdaptedSubject::new(heap, methods.clone(), region))
        }));
        let extent = if placement.is_some() { Extent::HeapSize } else { Extent::Unknown };
        Allocator { capabilities, needs_a_fork, ..Allocator::new(Rc::new(factory), promises, extent) }
            .named("allocator")
    }
}

fn of_pointers<'a, H>(
    allocate: impl Fn(&mut H, Layout) -> Option<NonNull<u8>> + 'a,
    free: impl Fn(&mut H, NonNull<u8>, Layout) + 'a,
) -> Methods<'a, H> {
    Methods::new(
        move |heap, request| {
            Some(Grant { start: allocate(heap, request.layout)?.as_ptr(), len: request.layout.size(), handle: None })
        },
        move |heap, grant, layout| {
            if let Some(block) = NonNull::new(grant.start) {
                free(heap, block, layout);
            }
        },
    )
}

impl<H> std::fmt::Debug for Adapter<'_, H> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_tuple("Adapter").field(&std::any::type_name::<H>()).finish()
    }
}

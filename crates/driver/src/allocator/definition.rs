//! An allocator under test, and the way to make a subject of it.

use std::alloc::GlobalAlloc;
use std::ops::{Deref, Range};
use std::rc::Rc;

use heapquake_alloc::{Heap, SetupError};

use super::capabilities::{CallSite, Capabilities};
use crate::engine::{Factory, Maker};
#[cfg(feature = "full")]
use crate::step::design::Design;
#[cfg(feature = "full")]
use crate::step::heaps::Stepped;
use crate::subject::c::CSubject;
use crate::subject::library::Library;
use crate::subject::rust::{RustSubject, USUAL_ALIGN};
use crate::subject::{Calls, Contract, Promises};
use crate::system::fatal::catch_panic;
use crate::system::guarded::{GuardedRegion, Placement};
use crate::system::isolate::Isolation;
use crate::system::unshare::apart_from_files;

/// An allocator to put under test, with the name that results call it by.
#[derive(Clone)]
pub struct Allocator<'a> {
    pub(crate) name: String,
    pub(crate) factory: Rc<dyn Factory + 'a>,
    /// What a comparison uses in the place of `factory`, where a check's garbage and bounds would cost time and memory.
    pub(crate) measured_factory: Option<Rc<dyn Factory + 'a>>,
    pub(crate) promises: Promises,
    pub(crate) capabilities: Capabilities,
    pub(crate) extent: Extent,
    pub(crate) region: Option<Range<usize>>,
    pub(crate) library: Option<Library>,
    /// The variables that are added to the environment of each job.
    pub(crate) environment: Vec<(String, String)>,
    /// Whether the subject is sound only in a process of its own.
    pub(crate) needs_a_fork: bool,
    /// Whether several processes can use one instance, as they can the shared heap.
    pub(crate) spans_processes: bool,
    #[cfg(feature = "full")]
    pub(crate) stepped: Option<Steppable>,
    /// Takes and releases the allocator's locks. It is set where other threads of the program may hold them.
    pub(crate) take_locks: Option<Rc<dyn Fn() + 'a>>,
}

/// What `step` needs of an allocator.
#[cfg(feature = "full")]
#[derive(Clone)]
pub(crate) struct Steppable {
    pub(super) design: Design,
    pub(super) make: Rc<MakeStepped>,
}

/// Makes a heap of the given size for `step`.
#[cfg(feature = "full")]
pub(crate) type MakeStepped = dyn Fn(usize) -> Result<Box<dyn Stepped>, SetupError>;

/// How much memory an allocator has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Extent {
    /// Each instance gets a region of the heap size.
    HeapSize,
    /// What the system will give.
    Unbounded,
    /// The bound, if there is one, has to be found out.
    Unknown,
}

#[cfg(feature = "full")]
impl Allocator<'static> {
    /// With no `library`, the allocator is the C library's malloc.
    pub(super) fn c(library: Option<Library>, extent: Extent) -> Self {
        let promises =
            Promises::of_library(library.as_ref().map_or(CSubject::system().defined(), |library| library.defined));
        let factory: Rc<dyn Factory> = match library.clone() {
            Some(library) => Rc::new(library),
            None => Rc::new(Maker(Box::new(|_| Ok(CSubject::system())))),
        };
        Self { library, ..Self::new(factory, promises, extent) }
    }
}

impl<'a> Allocator<'a> {
    /// Any Rust allocator. Each pass works on its own copy, in a forked process.
    pub fn global<A: GlobalAlloc + Sync>(name: &str, allocator: &'a A) -> Self {
        let subject = RustSubject { allocator, natural: USUAL_ALIGN, inspect: |_| None, region: None };
        let take_locks = move || {
            // Each size class may have a lock of its own.
            for power in 3..18 {
                subject.serves(1 << power);
            }
        };
        let unnamed = Self::rust(Extent::Unknown, USUAL_ALIGN, |_| None, move |_| Ok(allocator));
        Self { take_locks: Some(Rc::new(take_locks)), ..unnamed }.named(name)
    }

    /// A Rust allocator of which `make` gives each pass a new one. It is not moved once it is used.
    pub fn fresh<A: GlobalAlloc + Sync + 'a>(name: &str, make: impl Fn() -> A + 'a) -> Self {
        Self::rust(Extent::Unknown, USUAL_ALIGN, |_| None, move |_| Ok(Box::new(make()))).named(name)
    }

    /// A Rust allocator that is made on each region that it is given.
    pub(crate) fn on_regions<A: GlobalAlloc + Sync + 'a>(make: impl Fn(*mut u8, usize) -> A + 'a) -> Self {
        let factory = Maker(Box::new(move |size| {
            let (allocator, region) = on_a_region(size, Placement::HOSTILE, &make)?;
            Ok(RustSubject { allocator, natural: USUAL_ALIGN, inspect: |_| None, region: Some(region) })
        }));
        let promises = Promises { contract: Contract::Rust { natural: USUAL_ALIGN }, max_align: None };
        let capabilities = Capabilities { placement: Some(Placement::HOSTILE), ..Capabilities::default() };
        Self { capabilities, needs_a_fork: true, ..Self::new(Rc::new(factory), promises, Extent::HeapSize) }
            .named("allocator")
    }

    pub(crate) fn with_call_site(mut self, call_site: CallSite) -> Self {
        self.capabilities.call_site = Some(call_site);
        self
    }

    /// A bounded heap that can be inspected, so that its self-check and accounting are tested too.
    /// `make` gets the size that the heap should have, in bytes.
    pub fn heap<H: Heap + 'a, E: std::fmt::Display>(name: &str, make: impl Fn(usize) -> Result<H, E> + 'a) -> Self {
        Self::inspectable(USUAL_ALIGN, make).named(name)
    }

    pub(super) fn inspectable<H: Heap + 'a, E: std::fmt::Display>(
        natural: usize,
        make: impl Fn(usize) -> Result<H, E> + 'a,
    ) -> Self {
        let make =
            move |size| make(size as usize).map(Box::new).map_err(|error| format!("no heap of {size} bytes: {error}"));
        Self::rust(Extent::HeapSize, natural, |heap| Some(heap), make)
    }

    pub(super) fn rust<P: Deref<Target: GlobalAlloc> + Sync + 'a>(
        extent: Extent,
        natural: usize,
        inspect: fn(&P::Target) -> Option<&dyn Heap>,
        make: impl Fn(u64) -> Result<P, String> + 'a,
    ) -> Self {
        let factory = Rc::new(Maker(Box::new(move |size| {
            Ok(RustSubject { allocator: apart_from_files(make(size)?)?, natural, inspect, region: None })
        })));
        Self::new(factory, Promises { contract: Contract::Rust { natural }, max_align: None }, extent)
    }

    pub(super) fn new(factory: Rc<dyn Factory + 'a>, promises: Promises, extent: Extent) -> Self {
        Self {
            name: String::new(),
            factory,
            measured_factory: None,
            promises,
            capabilities: Capabilities::default(),
            extent,
            region: None,
            library: None,
            environment: Vec::new(),
            needs_a_fork: false,
            spans_processes: false,
            #[cfg(feature = "full")]
            stepped: None,
            take_locks: None,
        }
    }

    /// `usual`, for jobs on this allocator.
    pub(crate) fn isolation<'i>(&'i self, usual: Isolation<'i>) -> Isolation<'i> {
        Isolation { take_locks: self.take_locks.as_deref().map(|take| take as _), ..usual }
    }

    pub(super) fn aligned_at_most(self, align: usize) -> Self {
        Self { promises: Promises { max_align: Some(align), ..self.promises }, ..self }
    }

    pub(super) fn named(self, name: &str) -> Self {
        Self { name: name.to_owned(), ..self }
    }

    /// Promises that every block lies in this range of addresses.
    #[must_use]
    pub fn region(self, addresses: Range<usize>) -> Self {
        Self { region: Some(addresses), ..self }
    }

    /// The name that results call it by.
    pub fn name(&self) -> &str {
        &self.name
    }
}

pub(super) fn new_region(size: u64, placement: Placement) -> Result<GuardedRegion, String> {
    GuardedRegion::new(size as usize, placement).map_err(|error| format!("no region of {size} bytes: {error}"))
}

/// A heap from `make` on a new region. A panic is how a heap refuses one.
pub(super) fn on_a_region<H>(
    size: u64,
    placement: Placement,
    make: &dyn Fn(*mut u8, usize) -> H,
) -> Result<(Box<H>, GuardedRegion), String> {
    let region = new_region(size, placement)?;
    let heap = catch_panic(|| Box::new(make(region.start(), region.size())));
    Ok((heap.map_err(|words| format!("the heap refuses a region of {size} bytes: {words}"))?, region))
}

impl std::fmt::Debug for Allocator<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_tuple("Allocator").field(&self.name).finish()
    }
}

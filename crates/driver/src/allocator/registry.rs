//! The allocators that have names.

use std::rc::Rc;

use heapquake_alloc::classic::{ExactSlab, FreeList, LedgerHeap, Paged};
use heapquake_alloc::{
    Arenas, BestFit, Buddy, FirstFit, Geometry, Locked, Mutex, Region, SetupError, SharedHeap, Slab, SpinLock, Split,
    Strategy, ThreadCached, Tlsf,
};

use super::definition::{Allocator, Extent, Steppable};
use super::library::{self, WELL_KNOWN};
use super::spec::{LIBRARY_OPTIONS, Sharing, Spec, split_environment};
use crate::input::{InputError, names};
use crate::step::design::{BuddySizes, Design};
use crate::step::heaps::{self, Plain, SlabMap, Stepped};
use crate::step::ledger::SteppedLedger;
use crate::subject::rust::USUAL_ALIGN;

type Made = Result<Allocator<'static>, String>;

/// Makes a strategy of a region.
trait Build<S>: Fn(Region<'static>) -> Result<S, SetupError> + Copy + 'static {}
impl<S, F: Fn(Region<'static>) -> Result<S, SetupError> + Copy + 'static> Build<S> for F {}

struct Entry {
    name: &'static str,
    summary: &'static str,
    options: &'static [&'static str],
    make: fn(&Spec) -> Made,
}

const fn entry(name: &'static str, options: &'static [&str], summary: &'static str, make: fn(&Spec) -> Made) -> Entry {
    Entry { name, summary, options, make }
}

#[rustfmt::skip]
const ENTRIES: &[Entry] = &[
    entry("first-fit", &[], "the lowest free block that fits, from a tree over addresses", |spec| strategy(spec, Design::FirstFit, FirstFit::new)),
    entry("best-fit", &[], "the smallest free block that fits, from a balanced tree", |spec| strategy(spec, Design::BestFit, BestFit::new)),
    entry("tlsf", &[], "two-level segregated fit, in constant time", |spec| strategy(spec, Design::Tlsf, Tlsf::new)),
    entry("buddy", &["header", "min-block", "split"], "powers of two, halved and joined", buddy),
    entry("slab", &[], "size classes over buddy", |spec| plain(spec, Design::Slab, USUAL_ALIGN, Slab::new, heaps::slabs_of)),
    entry("ledger", &[], "classic: first-fit with owners, and no headers", ledger),
    entry("paged", &["header", "page"], "classic: best-fit that grows and shrinks", paged),
    entry("exact-slab", &["header", "min-block", "split", "objects"], "classic: a cache for each size", exact_slab),
    entry("free-list", &[], "classic: a list in the region, merged on demand", free_list),
    entry("thread-cached", &[], "general-purpose, with a cache for each thread and lock-free remote frees", thread_cached),
    entry("shared-memory", &[], "TLSF across processes, with a journal: it survives kill -9", shared_memory),
    entry("system", &[], "the C library's malloc", system),
];

/// What the default comparison holds besides each entry.
const SHARING_SAMPLES: [&str; 2] = ["tlsf+spin", "tlsf+arenas"];

impl Allocator<'static> {
    /// Reads a spec such as `tlsf+spin`, `buddy:min-block=1KiB`, `./libmine.so` or `MALLOC_ARENA_MAX=2 system`.
    ///
    /// A library is preloaded in a program that runs the `heapquake` command line, and has a global
    /// allocator other than `malloc`. Any other program opens it beside the C library's malloc.
    pub fn parse(spec: &str) -> Result<Self, InputError> {
        let (environment, rest) = split_environment(spec).map_err(InputError::new)?;
        Ok(Self { environment, ..resolve(rest).map_err(InputError::new)?.named(spec) })
    }
}

pub(super) fn resolve(text: &str) -> Made {
    if library::is_path(text) {
        return library::at_path(&Spec::of_path(text, &LIBRARY_OPTIONS));
    }
    let spec = Spec::parse(text)?;
    let Some((name, files, remedy)) = WELL_KNOWN.into_iter().find(|(name, ..)| names::same(name, spec.name)) else {
        return strategy_named(text);
    };
    spec.allow_only(&LIBRARY_OPTIONS)?;
    let missing = || {
        format!(
            "{name} is not installed: there is no {file}. {remedy}; or give a library's path, as in `-a ./{file}`",
            file = files[0]
        )
    };
    unshared(&spec, library::well_known(files, &spec).ok_or_else(missing)??)
}

/// Whether `name` stands for the C library's malloc.
pub(super) fn is_the_system(name: &str) -> bool {
    ["system", "glibc", "libc"].into_iter().any(|known| names::same(known, name))
}

/// Like `resolve`, but it loads no library.
pub(super) fn strategy_named(text: &str) -> Made {
    let spec = Spec::parse(text)?;
    let name = if is_the_system(spec.name) { "system" } else { spec.name };
    let entry = ENTRIES.iter().find(|entry| names::same(entry.name, name));
    let entry = entry.ok_or_else(|| {
        names::unknown(
            "allocator",
            spec.name,
            ENTRIES.iter().map(|entry| entry.name).chain(WELL_KNOWN.map(|(name, ..)| name)),
        )
    })?;
    spec.allow_only(entry.options)?;
    (entry.make)(&spec)
}

/// Each allocator at hand, with a line about it.
pub fn allocators() -> Vec<(&'static str, String)> {
    let line = |entry: &Entry| match entry.options {
        [] => entry.summary.to_owned(),
        options => format!("{} (options: {})", entry.summary, options.join(", ")),
    };
    let installed = installed_libraries().map(|name| (name, "the installed library".to_owned()));
    ENTRIES.iter().map(|entry| (entry.name, line(entry))).chain(installed).collect()
}

fn installed_libraries() -> impl Iterator<Item = &'static str> {
    WELL_KNOWN.into_iter().filter(|(_, files, _)| library::installed(files).is_some()).map(|(name, ..)| name)
}

/// The allocators that a program can have as its malloc.
pub fn preloadable_allocators() -> Vec<&'static str> {
    ["system", "thread-cached"].into_iter().chain(installed_libraries()).collect()
}

/// What is compared when no allocator is named.
pub fn default_allocators() -> Vec<&'static str> {
    let with_samples =
        |name| std::iter::once(name).chain(SHARING_SAMPLES.into_iter().filter(move |spec| spec.starts_with(name)));
    ENTRIES.iter().flat_map(|entry| with_samples(entry.name)).collect()
}

fn strategy<S: Strategy + 'static>(spec: &Spec, design: Design, build: impl Build<S>) -> Made {
    plain(spec, design, USUAL_ALIGN, build, heaps::no_slabs)
}

/// A heap that `step` plays through `Strategy` alone.
fn plain<S: Strategy + 'static>(
    spec: &Spec,
    design: Design,
    natural: usize,
    build: impl Build<S>,
    slabs: fn(&S) -> Vec<SlabMap>,
) -> Made {
    let make = Rc::new(move |size| Ok(Plain::boxed(build(Region::anonymous(size)?)?, natural, slabs)));
    Ok(Allocator { stepped: Some(Steppable { design, make }), ..shared(spec, natural, build)? })
}

/// A heap that promises no more than `align`, and has operations of its own for `step`.
fn classic<S: Strategy + Stepped + 'static>(spec: &Spec, design: Design, align: usize, build: impl Build<S>) -> Made {
    let make = Rc::new(move |size| Ok(Box::new(build(Region::anonymous(size)?)?) as Box<dyn Stepped>));
    Ok(Allocator { stepped: Some(Steppable { design, make }), ..shared(spec, align, build)?.aligned_at_most(align) })
}

/// A strategy under the spec's sharing. `natural` is the alignment of a plain request.
fn shared<S: Strategy + 'static>(spec: &Spec, natural: usize, build: impl Build<S>) -> Made {
    // Bad options are the user's to fix. A heap size that does not suit only skips a cell.
    if let Err(SetupError::BadOption(rule)) = Region::anonymous(1 << 16).and_then(build) {
        return Err(format!("{}: {rule}", spec.name));
    }
    Ok(match spec.sharing.unwrap_or(Sharing::Mutex) {
        Sharing::Mutex => {
            Allocator::inspectable(natural, move |size| build(Region::anonymous(size)?).map(Locked::<_, Mutex>::new))
        }
        Sharing::Spin => {
            Allocator::inspectable(natural, move |size| build(Region::anonymous(size)?).map(Locked::<_, SpinLock>::new))
        }
        Sharing::Arenas => Allocator::inspectable(natural, move |size| Arenas::new(Region::anonymous(size)?, build)),
    })
}

fn thread_cached(spec: &Spec) -> Made {
    // SAFETY: the driver inspects a heap only while its workers wait for their next order, in a
    // forked process that has no other threads.
    let heap = |_| Ok(Box::new(unsafe { ThreadCached.inspect() }));
    unshared(
        spec,
        Allocator { needs_a_fork: true, ..Allocator::rust(Extent::Unbounded, USUAL_ALIGN, |heap| Some(heap), heap) },
    )
}

fn shared_memory(spec: &Spec) -> Made {
    unshared(spec, Allocator { spans_processes: true, ..Allocator::inspectable(USUAL_ALIGN, SharedHeap::anonymous) })
}

fn system(spec: &Spec) -> Made {
    unshared(spec, Allocator::c(None, Extent::Unbounded))
}

fn unshared(spec: &Spec, allocator: Allocator<'static>) -> Made {
    match spec.sharing {
        None => Ok(allocator),
        Some(_) => Err(format!("{} has its own sharing; leave out the part after `+`", spec.name)),
    }
}

/// The spec's geometry, and the sizes in it. `header` and `min_block` are the defaults.
fn geometry(spec: &Spec, header: usize, min_block: usize) -> Result<(Geometry, BuddySizes), String> {
    let (header, min_block) = (spec.size("header", header)?, spec.size("min-block", min_block)?);
    let split = spec.choice("split", &[("smallest", Split::Smallest), ("lowest", Split::Lowest)])?;
    Ok((Geometry::default().header(header).min_block(min_block).split(split), BuddySizes { header, min_block }))
}

fn buddy(spec: &Spec) -> Made {
    let (geometry, sizes) = geometry(spec, 0, 16)?;
    // This is the alignment that a header of its size leaves to a payload.
    let natural = 1 << (sizes.header | sizes.min_block | USUAL_ALIGN).trailing_zeros();
    plain(spec, Design::Buddy(sizes), natural, move |region| Buddy::with_geometry(region, geometry), heaps::no_slabs)
}

fn ledger(spec: &Spec) -> Made {
    let allocator = shared(spec, 1, |region| Ok(LedgerHeap::new(region)))?.aligned_at_most(1);
    let make = Rc::new(|size| Ok(SteppedLedger::boxed(size)));
    Ok(Allocator { stepped: Some(Steppable { design: Design::Ledger, make }), ..allocator })
}

fn paged(spec: &Spec) -> Made {
    let (header, page) = (spec.size("header", 32)?, spec.size("page", 4096)?);
    classic(spec, Design::Paged { header, page }, 1, move |region| Paged::with_sizes(region, header, page))
}

fn exact_slab(spec: &Spec) -> Made {
    let (geometry, buddy) = geometry(spec, 4, 1024)?;
    let objects = spec.size("objects", 64)?;
    let design = Design::ExactSlab { buddy, objects };
    classic(spec, design, 1, move |region| ExactSlab::with_geometry(region, geometry, objects))
}

fn free_list(spec: &Spec) -> Made {
    classic(spec, Design::FreeList, 8, FreeList::new)
}

//! The allocators that have names.

use heapquake_alloc::{
    Arenas, BestFit, Buddy, FirstFit, Geometry, Locked, Mutex, Region, SetupError, Slab, SpinLock, Split, Strategy,
    Tlsf,
};

use super::spec::{Sharing, Spec};
use super::{Allocator, Extent};
use crate::input::names;
use crate::subject::c::CSubject;
use crate::subject::rust::USUAL_ALIGN;

type Made = Result<Allocator<'static>, String>;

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
    entry("first-fit", &[], "the lowest free block that fits, from a balanced tree", |spec| strategy(spec, FirstFit::new)),
    entry("best-fit", &[], "the smallest free block that fits, from a balanced tree", |spec| strategy(spec, BestFit::new)),
    entry("tlsf", &[], "two-level segregated fit, in constant time", |spec| strategy(spec, Tlsf::new)),
    entry("buddy", &["header", "min-block", "split"], "powers of two, halved and joined", buddy),
    entry("slab", &[], "size classes over buddy", |spec| strategy(spec, Slab::new)),
    entry("system", &[], "the C library's malloc", |spec| unshared(spec, Allocator::c(CSubject::system(), Extent::Unbounded))),
];

/// What the default comparison holds besides each entry.
const SHARING_SAMPLES: [&str; 2] = ["tlsf+spin", "tlsf+arenas"];

pub(super) fn resolve(text: &str) -> Made {
    let spec = Spec::parse(text)?;
    let entry = ENTRIES.iter().find(|entry| names::same(entry.name, spec.name));
    let entry = entry.ok_or_else(|| names::unknown("allocator", spec.name, ENTRIES.iter().map(|entry| entry.name)))?;
    spec.allow_only(entry.options)?;
    (entry.make)(&spec)
}

/// Each allocator at hand, with a line about it.
pub fn allocators() -> Vec<(&'static str, String)> {
    let line = |entry: &Entry| match entry.options {
        [] => entry.summary.to_owned(),
        options => format!("{} (options: {})", entry.summary, options.join(", ")),
    };
    ENTRIES.iter().map(|entry| (entry.name, line(entry))).collect()
}

/// What is compared when no allocator is named.
pub fn default_allocators() -> Vec<&'static str> {
    let with_samples =
        |name| std::iter::once(name).chain(SHARING_SAMPLES.into_iter().filter(move |spec| spec.starts_with(name)));
    ENTRIES.iter().flat_map(|entry| with_samples(entry.name)).collect()
}

fn strategy<S: Strategy + 'static>(
    spec: &Spec,
    build: impl Fn(Region<'static>) -> Result<S, SetupError> + 'static,
) -> Made {
    shared(spec, USUAL_ALIGN, build)
}

/// A strategy under the spec's sharing. `natural` is the alignment of a plain request.
fn shared<S: Strategy + 'static>(
    spec: &Spec,
    natural: usize,
    build: impl Fn(Region<'static>) -> Result<S, SetupError> + 'static,
) -> Made {
    // Bad options are the user's to mend. A heap size that does not suit only skips a cell.
    if let Err(SetupError::BadOption(rule)) = Region::anonymous(1 << 16).and_then(&build) {
        return Err(format!("{}: {rule}", spec.name));
    }
    Ok(match spec.sharing.unwrap_or(Sharing::Mutex) {
        Sharing::Mutex => {
            Allocator::inspectable(natural, move |size| build(Region::anonymous(size)?).map(Locked::<_, Mutex>::new))
        }
        Sharing::Spin => {
            Allocator::inspectable(natural, move |size| build(Region::anonymous(size)?).map(Locked::<_, SpinLock>::new))
        }
        Sharing::Arenas => Allocator::inspectable(natural, move |size| Arenas::new(Region::anonymous(size)?, &build)),
    })
}

fn unshared(spec: &Spec, allocator: Allocator<'static>) -> Made {
    match spec.sharing {
        None => Ok(allocator),
        Some(_) => Err(format!("{} has its own sharing; leave out the part after `+`", spec.name)),
    }
}

/// The geometry, and the alignment that a header of its size leaves to a payload.
fn geometry(spec: &Spec, header: usize, min_block: usize) -> Result<(Geometry, usize), String> {
    let (header, min_block) = (spec.size("header", header)?, spec.size("min-block", min_block)?);
    let split = spec.choice("split", &[("smallest", Split::Smallest), ("lowest", Split::Lowest)])?;
    let natural = 1 << (header | min_block | USUAL_ALIGN).trailing_zeros();
    Ok((Geometry::default().header(header).min_block(min_block).split(split), natural))
}

fn buddy(spec: &Spec) -> Made {
    let (geometry, natural) = geometry(spec, 0, 16)?;
    shared(spec, natural, move |region| Buddy::with_geometry(region, geometry))
}

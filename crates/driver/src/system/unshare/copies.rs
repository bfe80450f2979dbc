//! The copies of all the shared objects that one job would inherit.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicUsize};
use std::time::Duration;

use rustix::mm::MapFlags;

use super::maps::{Mapping, for_each_shared};
use super::object::{Identity, MOST_BYTES, Object, withhold};
use crate::input::names::printable;
use crate::system::child::ask_a_copy;
use crate::system::resident::thread_count;
use crate::system::watch::Shareable;

/// An allocator that is in use often returns to an earlier state, so one comparison could pass a torn copy.
const COMPARISONS: u32 = 8;

/// Why an object has no copy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Problem {
    Changes,
    TooLarge,
    Unreadable,
}

/// What a forked process tells its parent about the copies.
pub(super) struct Report {
    /// The index of the object at which the process is, or failed.
    object: AtomicUsize,
    pub(super) outcome: AtomicU8,
}

// SAFETY: a report holds only atomics.
unsafe impl Shareable for Report {}

/// The mappings of an object that a job may not touch.
#[derive(Clone)]
pub(super) struct Withheld {
    pub(super) addresses: Range<usize>,
    pub(super) reason: String,
}

pub(in crate::system) struct Copies {
    objects: Vec<(Object, Option<Problem>)>,
    is_wanted: fn(&Mapping) -> bool,
    /// Whether anyone but the forking thread can write to an original.
    may_change: bool,
}

impl Copies {
    /// Finds the objects behind the mappings that are wanted. Those with a known problem will be withheld.
    pub(super) fn plan(is_wanted: fn(&Mapping) -> bool, problems: &[(Identity, Problem)]) -> io::Result<Self> {
        let mut objects: Vec<(Object, Option<Problem>)> = Vec::new();
        for_each_shared(|mapping| {
            if is_wanted(&mapping) && !objects.iter().any(|(object, _)| object.is_behind(&mapping)) {
                let object = Object::new(&mapping)?;
                let problem = problems.iter().find(|(identity, _)| *identity == object.identity);
                objects.push((object, problem.map(|&(_, problem)| problem)));
            }
            Ok(())
        })?;
        if !objects.is_empty() {
            // A read-only view of such an object must show the copy too.
            for_each_shared(|mapping| {
                if let Some((object, _)) = objects.iter_mut().find(|(object, _)| object.is_behind(&mapping)) {
                    object.add(&mapping);
                }
                Ok(())
            })?;
        }
        let all_are_copies = objects.iter().all(|(object, _)| object.is_a_copy());
        let may_change = !objects.is_empty() && (!all_are_copies || thread_count()? > 1);
        Ok(Self { objects, is_wanted, may_change })
    }

    pub(in crate::system) fn is_empty(&self) -> bool {
        self.objects.is_empty()
    }

    /// The object that `report` names.
    pub(super) fn blamed(&self, report: &Report) -> Option<Identity> {
        self.objects.get(report.object.load(Relaxed)).map(|(object, _)| object.identity.clone())
    }

    pub(super) fn withheld(&self) -> Vec<Withheld> {
        let mut withheld = Vec::new();
        for (object, problem) in &self.objects {
            let cause = match problem {
                None => continue,
                Some(Problem::Changes) => "keeps changing, as another thread or process uses it".to_owned(),
                Some(Problem::TooLarge) => format!("is too large, with over {} MiB to read", MOST_BYTES >> 20),
                Some(Problem::Unreadable) => "cannot be read".to_owned(),
            };
            let name = printable(&String::from_utf8_lossy(&object.identity.name));
            let reason = format!(
                "each job needs its own copy of the shared mapping of {name}, which {cause}. \
                 Use a small heap that nothing else uses, or work on the original with `in_process`"
            );
            withheld.extend(object.addresses().map(|addresses| Withheld { addresses, reason: reason.clone() }));
        }
        withheld
    }

    /// The objects that are not withheld. `report` names each in its turn.
    fn to_copy<'c>(&'c self, report: &'c Report) -> impl Iterator<Item = &'c Object> {
        let copied = self.objects.iter().enumerate().filter(|(_, (_, problem))| problem.is_none());
        copied.map(|(index, (object, _))| {
            report.object.store(index, Relaxed);
            object
        })
    }

    /// Fills the copies, from a forked process.
    pub(super) fn fill(&self, report: &Report) -> Result<(), Problem> {
        const FILLED: u8 = 0;
        const TOO_LARGE: u8 = 1;
        const UNREADABLE: u8 = 2;
        let fill = || {
            // SAFETY: this only cancels the time limit, which a large copy on a busy machine could reach.
            unsafe { libc::alarm(0) };
            match self.to_copy(report).try_for_each(Object::fill_copy) {
                Ok(()) => FILLED,
                Err(error) if error.kind() == ErrorKind::FileTooLarge => TOO_LARGE,
                Err(_) => UNREADABLE,
            }
        };
        match ask_a_copy(fill) {
            Some(FILLED) => Ok(()),
            Some(TOO_LARGE) => Err(Problem::TooLarge),
            _ => Err(Problem::Unreadable),
        }
    }

    /// Whether nothing has changed since the copies were planned and filled.
    pub(super) fn are_current(&self, report: &Report, pause: Duration) -> bool {
        report.object.store(usize::MAX, Relaxed);
        let all_are_known = for_each_shared(|mapping| {
            let is_known = self.objects.iter().any(|(object, _)| object.has_the_view(&mapping));
            if is_known || !(self.is_wanted)(&mapping) { Ok(()) } else { Err(ErrorKind::NotFound.into()) }
        });
        let still_match = |_| {
            std::thread::sleep(pause);
            self.to_copy(report).all(Object::matches_copy)
        };
        all_are_known.is_ok() && (!self.may_change || (0..COMPARISONS).all(still_match))
    }

    /// Puts the copies in the place of the originals.
    ///
    /// # Safety
    /// This is a job's process, no other thread uses the objects, and the copies are current.
    pub(super) unsafe fn install(&self) -> io::Result<()> {
        for_each_shared(|mapping| match self.objects.iter().find(|(object, _)| object.is_behind(&mapping)) {
            // SAFETY: the caller's promise.
            Some((object, None)) => unsafe { object.map_copy(&mapping, MapFlags::SHARED) },
            // SAFETY: a job may crash.
            Some((_, Some(_))) => unsafe { withhold(&mapping) },
            None => Ok(()),
        })?;
        self.objects.iter().try_for_each(|(object, _)| object.redirect_descriptors())
    }

    /// As `ask_a_copy`, in a job that has installed these copies: what `question` writes does not reach them.
    pub(in crate::system) fn ask_apart(&self, question: impl FnOnce() -> u8) -> Option<u8> {
        let make_private = |mapping: Mapping| {
            let object = self.objects.iter().find(|(object, _)| object.copy_is_behind(&mapping));
            // SAFETY: the mapping is of the copy already, and a process that was just forked has one thread.
            object.map_or(Ok(()), |(object, _)| unsafe { object.map_copy(&mapping, MapFlags::PRIVATE) })
        };
        ask_a_copy(|| if self.is_empty() || for_each_shared(make_private).is_ok() { question() } else { 0 })
    }
}

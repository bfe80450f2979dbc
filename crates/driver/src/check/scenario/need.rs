//! What a scenario needs of a subject, or of the check.

use super::survey::Survey;
use crate::allocator::Extent;
use crate::call::Symbol;
use crate::host::Host;
use crate::subject::Contract;

#[derive(Clone, Copy)]
pub(in crate::check) enum Need {
    C,
    Rust,
    PosixMemalign,
    Function(Symbol),
    /// A bounded heap that leaks loses capacity instead, and asks the system for nothing.
    Unbounded,
    /// The allocator must use freed memory again, and resident memory shows whether it does.
    Reuse,
    Region,
    Hooks,
    Threads,
    OwnProcess,
    Breakpoints,
    /// The library works when a thread opens it.
    Loading,
}

impl Need {
    /// The error says why it is not met, or is `None` if the scenario is for another kind of allocator.
    pub(in crate::check) fn check(self, host: &Host, survey: &Survey) -> Result<(), Option<String>> {
        let unless = |is_met: bool, reason: &str| if is_met { Ok(()) } else { Err(Some(reason.to_owned())) };
        let only_for = |is_the_kind: bool| if is_the_kind { Ok(()) } else { Err(None) };
        match (self, host.allocator.promises.contract) {
            (Self::C, Contract::C { .. }) | (Self::Rust, Contract::Rust { .. }) => Ok(()),
            (Self::PosixMemalign, Contract::C { defined }) => {
                unless(defined.aligns(), "the library has no `posix_memalign`")
            }
            (Self::Function(symbol), Contract::C { defined }) => {
                unless(defined.get(symbol), &format!("the library has no `{}`", symbol.name()))
            }
            (Self::C | Self::Rust | Self::PosixMemalign | Self::Function(_), _) => Err(None),
            (Self::Unbounded, _) if host.allocator.extent == Extent::HeapSize => Err(None),
            (Self::Unbounded, _) => {
                let is_bounded =
                    host.bounds(host.settings.usual_heap_size()).is_ok_and(|bounds| bounds.total.is_some());
                unless(!is_bounded, "it is for a heap with no bound, and this one has one")
            }
            (Self::Reuse, _) => {
                unless(!host.suppressions.is_arena, "an arena need not use freed memory again")?;
                let has_a_sanitizer = crate::code::sanitizer::is_present();
                unless(!has_a_sanitizer, "a sanitizer's own memory would be taken for the allocator's")
            }
            (Self::Region, _) => only_for(host.allocator.capabilities.placement.is_some()),
            (Self::Hooks, _) => only_for(!host.allocator.capabilities.hooks.is_empty()),
            (Self::Threads, _) if host.allocator.capabilities.threads != crate::allocator::Threads::Any => {
                unless(false, "it needs two threads, and the allocator is for one")
            }
            (Self::Threads, _) => {
                unless(host.settings.allows_threads(), "it needs two threads, and only one was asked for")
            }
            (Self::OwnProcess, _) => unless(host.settings.fork, "it needs a process of its own"),
            (Self::Breakpoints, _) => host.code().map(drop).map_err(|reason| Some(reason.to_owned())),
            (Self::Loading, _) if host.allocator.library.is_none() => Err(None),
            (Self::Loading, _) => unless(survey.can_be_loaded, "the library works only as the process's malloc"),
        }
    }
}

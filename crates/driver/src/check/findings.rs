//! The distinct faults of one allocator, and how the check steps around each.

use super::acceptance::{Acceptance, Allowance};
use crate::call::{Align, IMPOSSIBLE_SIZE};
use crate::fault::{Fault, FaultKind, Rule};
use crate::host::{Suppressions, Trigger};
use crate::shrink::Explained;
use crate::shrink::cause::{Cause, Situation};

/// An allocator with more kinds of call to avoid than this has one fault that shows everywhere.
const MOST_TRIGGERS: usize = 16;

/// Where a fault was met.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub(super) cell: usize,
    pub(super) threads: usize,
    pub(super) seed: u64,
}

pub(super) struct Finding {
    pub(super) fault: Fault,
    pub(super) place: Place,
    cause: Cause,
    rule: Option<Rule>,
    is_a_bad_access: bool,
    /// The user has accepted its kind.
    pub(super) is_allowed: bool,
}

pub(super) struct Findings {
    pub(super) all: Vec<Finding>,
    pub(super) suppressions: Suppressions,
    /// Counts the changes to the suppressions.
    pub(super) revision: usize,
    allowed: Vec<Allowance>,
}

/// What follows from a fault that has been explained.
pub(super) struct Consequence {
    pub(super) is_new: bool,
    /// The kind of the fault that it is, or is the same as.
    pub(super) kind: FaultKind,
    pub(super) is_allowed: bool,
    /// Whether the trial that met the fault can now be tried again.
    pub(super) is_avoided: bool,
}

impl Finding {
    /// The frames that say where a crash happened. For a bad access the innermost one is enough. Many bugs end in one
    /// function that aborts, so there it takes them all.
    fn crash_site(&self) -> Option<&[String]> {
        let Fault { stack, kind, .. } = &self.fault;
        let frames = if self.is_a_bad_access { 1 } else { stack.len().max(1) };
        stack.get(..frames).filter(|_| matches!(kind, FaultKind::Crash | FaultKind::OutOfBounds))
    }

    fn is_the_same_as(&self, other: &Self) -> bool {
        let (kind, cause) = (other.fault.kind, &other.cause);
        // Each function that takes an alignment can get it wrong in its own way.
        let breaks_the_same_rule =
            self.rule.is_some_and(|rule| rule != Rule::RequestedAlignment) && self.rule == other.rule;
        if breaks_the_same_rule || self.crash_site().is_some_and(|site| Some(site) == other.crash_site()) {
            return true;
        }
        let race = Cause::Situation(Situation::Race);
        let are_races =
            (&self.cause, cause) == (&race, &race) && ![self.fault.kind, kind].contains(&FaultKind::UnboundedGrowth);
        (self.fault.kind.is_like(kind) || are_races)
            && match (&self.cause, cause) {
                (Cause::Calls(known), Cause::Calls(trigger)) => known.touches(trigger),
                // One bug shows in many ways, so a new one must be seen to have another cause.
                (Cause::Situation(Situation::Unknown), Cause::Calls(_) | Cause::Situation(_)) => true,
                (Cause::Calls(_) | Cause::Situation(_), Cause::Situation(Situation::Unknown)) => true,
                (known, cause) => known == cause,
            }
    }
}

/// The narrowest option under which the fault is none. `met` is the fault as it was first found, and `largest` the
/// largest request that a new heap serves.
pub(super) fn narrowest_acceptance(explained: &Explained, met: &Fault, largest: u64) -> Acceptance {
    let allow = |operation| Acceptance::Allow(Allowance { kind: explained.fault.kind, operation });
    match (&explained.cause, explained.evidence.alignment.into_iter().chain(met.evidence.alignment).min()) {
        (Cause::Rule(Rule::PlainAlignment), Some(alignment)) => Acceptance::MinAlign(alignment),
        (Cause::Rule(Rule::Service), _) if largest < 1 << 20 => Acceptance::MaxSize(largest),
        (Cause::Calls(Trigger { operation: Some(operation), .. }), _) => allow(Some(operation.word())),
        (Cause::Situation(Situation::InjectedFailure), _) => allow(Some("refuse")),
        (Cause::Calls(trigger), _) if trigger.least_align > Align(5) => {
            Acceptance::MaxAlign(trigger.least_align.bytes() / 2)
        }
        (Cause::Calls(trigger), _) if *trigger.sizes.end() == u64::MAX && *trigger.sizes.start() > 1 => {
            Acceptance::MaxSize(trigger.sizes.start().min(&IMPOSSIBLE_SIZE) - 1)
        }
        _ => allow(None),
    }
}

impl Findings {
    pub(super) fn new(suppressions: Suppressions, allowed: Vec<Allowance>) -> Self {
        Self { all: Vec::new(), suppressions, revision: 0, allowed }
    }

    /// Whether a fault of this kind may be accepted, which only its script can settle.
    pub(super) fn may_allow(&self, kind: FaultKind) -> bool {
        self.allowed.iter().any(|allowance| allowance.kind == kind)
    }

    pub(super) fn has_hang(&self) -> bool {
        self.all.iter().any(|finding| finding.fault.kind == FaultKind::Hang)
    }

    /// Whether `fault` may well be a known one that no plan can step around.
    pub(super) fn may_explain(&self, fault: &Fault) -> bool {
        let is_unavoidable = |finding: &&Finding| matches!(finding.cause, Cause::Situation(_));
        fault.evidence.rule.is_none()
            && self.all.iter().filter(is_unavoidable).any(|finding| finding.fault.kind.is_like(fault.kind))
    }

    /// True if a script of one or two calls damages the heap and no workaround avoids it, so the search should stop.
    pub(super) fn has_unavoidable_damage(&self) -> bool {
        self.all.iter().any(|finding| {
            let is_short = finding.fault.shrunk.as_ref().is_some_and(|shrunk| shrunk.operations <= 2);
            finding.fault.kind.is_damage() && is_short && finding.cause == Cause::Situation(Situation::OneThread)
        })
    }

    /// Returns what the check does from now on, if that is new.
    fn step_around(&mut self, cause: &Cause) -> Option<String> {
        let Suppressions { waived, triggers, .. } = &mut self.suppressions;
        let workaround = match cause {
            Cause::Rule(rule) if waived.enforces(*rule) => {
                *waived = waived.with(*rule);
                format!("no longer checked {}", rule.subject())
            }
            Cause::Calls(trigger) if triggers.len() < MOST_TRIGGERS && !triggers.contains(trigger) => {
                triggers.push(trigger.clone());
                format!("made no more {trigger}")
            }
            _ => return None,
        };
        self.revision += 1;
        Some(workaround)
    }

    /// `met` is the fault as it was first found, before it was shrunk.
    pub(super) fn add(&mut self, explained: Explained, met: &Fault, place: Place) -> Consequence {
        let Explained { mut fault, cause, evidence } = explained;
        let needs = |operation| evidence.script.iter().flatten().any(|event| event.action.word() == operation);
        fault.workaround = self.step_around(&cause);
        let is_avoided = fault.workaround.is_some();
        let kind = fault.kind;
        let is_allowed = self
            .allowed
            .iter()
            .any(|allowance| [kind, met.kind].contains(&allowance.kind) && allowance.operation.is_none_or(needs));
        let finding = Finding {
            fault,
            place,
            cause,
            rule: met.evidence.rule,
            is_a_bad_access: evidence.is_a_bad_access,
            is_allowed,
        };
        // A fault that is accepted must not hide one that is not.
        let is_same = |known: &&mut Finding| known.is_the_same_as(&finding) && (is_allowed || !known.is_allowed);
        let Some(known) = self.all.iter_mut().find(is_same) else {
            self.all.push(finding);
            return Consequence { is_new: true, kind, is_allowed, is_avoided };
        };
        let is_vague =
            |finding: &Finding| (finding.fault.shrunk.is_none(), finding.cause == Cause::Situation(Situation::Unknown));
        // A race that was met in a long plan may not have shrunk in time.
        let length = |finding: &Finding| finding.fault.shrunk.as_ref().map_or(0, |shrunk| shrunk.operations);
        let is_far_shorter = finding.cause == known.cause && (1..length(known) / 4).contains(&length(&finding));
        if (is_vague(&finding) < is_vague(known) || is_far_shorter) && is_allowed == known.is_allowed {
            *known = finding;
        }
        Consequence { is_new: false, kind: known.fault.kind, is_allowed: known.is_allowed, is_avoided }
    }
}

//! The distinct faults of one allocator, and how the check steps around each.

use crate::call::{Align, IMPOSSIBLE_SIZE};
use crate::fault::{Fault, FaultKind, Rule};
use crate::host::{Concessions, Trigger};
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

/// A kind of fault that the user accepts.
#[derive(Clone, Debug)]
pub(super) struct Allowance {
    pub(super) kind: FaultKind,
    /// With this, only a fault whose script needs that operation is accepted.
    pub(super) operation: Option<&'static str>,
}

impl std::fmt::Display for Allowance {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "--allow {}", self.kind)?;
        if let Some(operation) = self.operation {
            write!(out, ":{operation}")?;
        }
        Ok(())
    }
}

fn needs(fault: &Fault, operation: &str) -> bool {
    let mut lines = fault.shrunk.iter().flat_map(|shrunk| shrunk.script.lines());
    lines.any(|line| line.split(' ').nth(1) == Some(operation))
}

pub(super) struct Finding {
    pub(super) fault: Fault,
    pub(super) place: Place,
    cause: Cause,
    rule: Option<Rule>,
    /// The user has accepted its kind.
    pub(super) is_allowed: bool,
}

pub(super) struct Findings {
    pub(super) all: Vec<Finding>,
    pub(super) concessions: Concessions,
    /// Counts the changes to the concessions.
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

/// The frames that say where a crash happened. Many bugs end in one function that aborts, so there it takes them all.
fn crash_site(fault: &Fault) -> Option<&[String]> {
    let frames = if fault.message.contains(" at address ") { 1 } else { fault.stack.len().max(1) };
    fault.stack.get(..frames).filter(|_| matches!(fault.kind, FaultKind::Crash | FaultKind::OutOfBounds))
}

impl Finding {
    fn is_the_same_as(&self, other: &Self) -> bool {
        let (kind, cause) = (other.fault.kind, &other.cause);
        // Each function that takes an alignment can get it wrong in its own way.
        let breaks_the_same_rule =
            self.rule.is_some_and(|rule| rule != Rule::RequestedAlignment) && self.rule == other.rule;
        if breaks_the_same_rule || crash_site(&self.fault).is_some_and(|site| Some(site) == crash_site(&other.fault)) {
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

/// The narrowest option under which `fault` is none. `alignment` is that of a misaligned block.
fn accepting_option(fault: &Fault, cause: &Cause, alignment: Option<usize>, largest: u64) -> String {
    match (cause, alignment) {
        (Cause::Rule(Rule::PlainAlignment), Some(alignment)) => format!("--min-align {alignment}"),
        (Cause::Rule(Rule::Service), _) if largest < 1 << 20 => format!("--max-size {largest}"),
        (Cause::Calls(Trigger { call: Some(call), .. }), _) => format!("--allow {}:{call}", fault.kind),
        (Cause::Situation(Situation::Refusal), _) => format!("--allow {}:refuse", fault.kind),
        (Cause::Calls(trigger), _) if trigger.least_align > Align(5) => {
            format!("--max-align {}", trigger.least_align.bytes() / 2)
        }
        (Cause::Calls(trigger), _) if *trigger.sizes.end() == u64::MAX && *trigger.sizes.start() > 1 => {
            format!("--max-size {}", trigger.sizes.start().min(&IMPOSSIBLE_SIZE) - 1)
        }
        _ => format!("--allow {}", fault.kind),
    }
}

impl Findings {
    pub(super) fn new(concessions: Concessions, allowed: Vec<Allowance>) -> Self {
        Self { all: Vec::new(), concessions, revision: 0, allowed }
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

    /// Whether a script of a call or two fails in a way that nothing avoids.
    pub(super) fn is_hopeless(&self) -> bool {
        self.all.iter().any(|finding| {
            let is_short = finding.fault.shrunk.as_ref().is_some_and(|shrunk| shrunk.operations <= 2);
            finding.fault.kind.is_damage() && is_short && finding.cause == Cause::Situation(Situation::OneThread)
        })
    }

    /// Returns what the check does from now on, if that is new.
    fn step_around(&mut self, cause: &Cause) -> Option<String> {
        let Concessions { waived, triggers, .. } = &mut self.concessions;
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

    /// `met` is the fault as it was first met, and `largest` the largest request that a new heap serves.
    pub(super) fn add(&mut self, explained: Explained, met: &Fault, place: Place, largest: u64) -> Consequence {
        let Explained { mut fault, cause, alignment } = explained;
        let alignment = alignment.into_iter().chain(met.evidence.alignment).min();
        fault.workaround = self.step_around(&cause);
        if fault.accept.is_none() {
            fault.accept = Some(accepting_option(&fault, &cause, alignment, largest));
        }
        let is_avoided = fault.workaround.is_some();
        let kind = fault.kind;
        let is_allowed = self.allowed.iter().any(|allowance| {
            [kind, met.kind].contains(&allowance.kind)
                && allowance.operation.is_none_or(|operation| needs(&fault, operation))
        });
        let finding = Finding { fault, place, cause, rule: met.evidence.rule, is_allowed };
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

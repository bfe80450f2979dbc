//! Playing a script on one heap, an operation at a time.

pub(crate) mod heaps;
mod views;

use std::collections::HashMap;

use heapquake_alloc::Block;
use heaps::{Live, Stepped};
use serde_json::json;

use crate::event::{Action, Event};
use crate::input::InputError;
use crate::workload::script::Script;

/// What one operation did.
pub struct Step {
    /// For people: the result and the layout, in whole lines.
    pub text: String,
    /// For programs: one object.
    pub json: String,
    /// What the heap's own words leave out.
    pub note: Option<String>,
}

/// Yields each step of a script, and ends after the first error.
pub struct Stepper<'s> {
    script: &'s Script,
    file: &'s str,
    heap: Box<dyn Stepped>,
    /// A name whose allocation failed is here, with no block.
    names: HashMap<u32, Option<Live>>,
    next: usize,
    with_text: bool,
}

/// `Err` is a failure, and `Ok(None)` a success that concerns no block.
type Outcome = Result<Option<usize>, ()>;

impl<'s> Stepper<'s> {
    pub(crate) fn new(script: &'s Script, file: &'s str, heap: Box<dyn Stepped>, with_text: bool) -> Self {
        Self { script, file, heap, names: HashMap::new(), next: 0, with_text }
    }

    /// What is shown before the first operation.
    pub fn opening(&mut self) -> String {
        self.heap.narration().unwrap_or_else(|| self.heap.layout())
    }

    fn play(&mut self, index: usize) -> Result<Outcome, InputError> {
        let Event { thread, name, action } = self.script.events[index];
        let held = self.names.get(&name).copied();
        if action.allocates() && matches!(held, Some(Some(_))) {
            return Err(self.script.error(index, format!("`{}` is still live; free it first", self.script.name(name))));
        } else if action.has_name() && !action.allocates() && held.is_none() {
            return Err(self.script.not_live(index));
        }
        let size = action.size().map(|size| usize::try_from(size).unwrap_or(usize::MAX));
        Ok(match (action, size, held.flatten()) {
            (_, Some(size), old) => {
                let align = old.map_or(action.align(), |old| old.align);
                let offset = match old {
                    Some(old) => self.heap.realloc(thread, old, size),
                    None => self.heap.malloc(thread, size, align),
                };
                self.names.insert(name, offset.map(|offset| Live { offset, align, owner: thread }).or(old));
                offset.map(Some).ok_or(())
            }
            (Action::Free | Action::FreeSized, _, Some(old)) if !self.heap.free(thread, old) => Err(()),
            (Action::Free | Action::FreeSized, ..) => Ok(self.names.remove(&name).flatten().map(|old| old.offset)),
            (Action::Usable, _, old) => Ok(old.map(|old| old.offset)),
            _ => {
                self.heap.other(action);
                Ok(None)
            }
        })
    }

    fn describe(&mut self, event: Event, outcome: Outcome) -> Step {
        let op = event.action.word();
        let json = if event.action == Action::Print {
            let show = |block: &Block| {
                format!(r#"{{"offset": {}, "size": {}, "free": {}}}"#, block.offset, block.size, block.free)
            };
            format!(
                r#"{{"op": "{op}", "blocks": [{}]}}"#,
                self.heap.blocks().iter().map(show).collect::<Vec<_>>().join(", ")
            )
        } else {
            format!(r#"{{"op": "{op}", "ok": {}, "offset": {}}}"#, outcome.is_ok(), json!(outcome.ok().flatten()))
        };
        let result = match outcome {
            Ok(Some(offset)) => format!(" → {offset}"),
            Ok(None) => String::new(),
            Err(()) => " → failed".to_owned(),
        };
        let line = self.script.line(event);
        let shown = || if self.with_text { format!("\n{line}{result}\n{}", self.heap.layout()) } else { String::new() };
        let text = self.heap.narration().unwrap_or_else(shown);
        let too_aligned = self.heap.max_align().filter(|&most| event.action.align().bytes() > most);
        Step {
            text,
            json,
            note: too_aligned.map(|most| format!("`{line}` fails: this heap promises an alignment of {most}")),
        }
    }
}

impl Iterator for Stepper<'_> {
    type Item = Result<Step, InputError>;

    fn next(&mut self) -> Option<Self::Item> {
        let event = *self.script.events.get(self.next)?;
        let outcome = self.play(self.next).map_err(|error| error.in_file(self.file));
        self.next = if outcome.is_ok() { self.next + 1 } else { usize::MAX };
        Some(outcome.map(|outcome| self.describe(event, outcome)))
    }
}

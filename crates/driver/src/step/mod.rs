//! Playing a script on one heap, an operation at a time.

// Each module uses only those on the lines above it:
//
//   design, heaps, ledger   each heap's rules, and its operations
//   layout, player          the blocks, and the names that point to them
//   explain, frame          what a step did, in words
//   views                   a layout as a table or a tree
//   text, json, page        the three kinds of output

pub(crate) mod design;
mod explain;
mod frame;
pub(crate) mod heaps;
mod json;
mod layout;
pub(crate) mod ledger;
pub(crate) mod page;
mod player;
mod text;
mod views;

use design::Design;
use frame::Frame;
use heaps::Stepped;
use page::Page;
use player::{Outcome, StepPlayer};

use crate::event::{Action, Event};
use crate::input::{InputError, names};
use crate::workload::script::Script;

/// A part of the output.
#[non_exhaustive]
pub struct Step {
    /// Whole lines.
    pub text: String,
    /// What the text has no place for.
    pub note: Option<String>,
}

/// How steps are written.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum StepStyle {
    /// Explained, except that the ledger prints its classic lines and nothing else.
    Usual,
    /// Explained, on every heap.
    Explained,
    /// One object for each operation.
    Json,
}

/// A script and a new heap to play it on.
pub struct Stepper {
    player: StepPlayer,
    file: String,
    title: String,
}

impl Stepper {
    pub(crate) fn new(
        script: Script,
        file: &str,
        spec: &str,
        heap: Box<dyn Stepped>,
        design: Design,
        size: usize,
    ) -> Self {
        let title = names::printable(&format!("{file} on {spec}, in {size} bytes"));
        Self { player: StepPlayer::new(script, heap, design, size), file: file.to_owned(), title }
    }

    /// What had to be passed over in the file.
    pub fn notes(&self) -> &[String] {
        &self.player.script.notes
    }

    /// Passes the output to `write`, a step at a time, for as long as that returns `true`.
    pub fn play(mut self, style: StepStyle, write: impl FnMut(Step) -> bool) -> Result<(), InputError> {
        let played = match style {
            StepStyle::Json => self.play_tersely(true, write),
            StepStyle::Usual if self.player.design == Design::Ledger => self.play_tersely(false, write),
            StepStyle::Usual | StepStyle::Explained => self.play_explained(write),
        };
        played.map_err(|error| error.in_file(&self.file))
    }

    /// Plays every step, for a page.
    pub(crate) fn page(self) -> Result<Page, InputError> {
        page::page(self.player, self.title).map_err(|error| error.in_file(&self.file))
    }

    fn play_explained(&mut self, mut write: impl FnMut(Step) -> bool) -> Result<(), InputError> {
        let player = &mut self.player;
        let mut write = |text| write(Step { text, note: None });
        let first = Frame::first(player);
        if !write(text::opening(player, &self.title, &first)) {
            return Ok(());
        }
        let mut before = first.layout;
        let count = player.script.events.len();
        for index in 0..count {
            let frame = Frame::play(player, index, &before)?;
            let is_whole = player.script.events[index].action == Action::Print;
            if !write(text::step(player, Some(index + 1), &frame, is_whole)) {
                return Ok(());
            }
            before = frame.layout;
        }
        write(text::closing(&player.script.comments_before(count)));
        Ok(())
    }

    /// Writes JSON, or else the ledger's classic lines. Other programs read both, so neither has room for more.
    fn play_tersely(&mut self, as_json: bool, mut write: impl FnMut(Step) -> bool) -> Result<(), InputError> {
        let player = &mut self.player;
        if !as_json {
            player.heap.say_layouts();
            if !write(Step { text: text::paragraph(player.heap.take_messages()), note: None }) {
                return Ok(());
            }
        }
        for index in 0..player.script.events.len() {
            let outcome = player.play(index)?;
            let event = player.script.events[index];
            let messages = player.heap.take_messages();
            let text = if as_json { json::line(player, event.action, outcome) } else { text::paragraph(messages) };
            if !write(Step { text, note: note(player, event, outcome) }) {
                break;
            }
        }
        Ok(())
    }
}

/// What terse output would hide: a call that never reached the heap, or one that hit another block.
fn note(player: &StepPlayer, event: Event, outcome: Outcome) -> Option<String> {
    let line = || player.script.line(event);
    match outcome {
        Outcome::TooAligned { most } => Some(format!("`{}` fails: this heap promises an alignment of {most}", line())),
        Outcome::DoubleFreeAccepted { .. } | Outcome::DoubleFreeSkipped { .. } | Outcome::UseAfterFree(_) => {
            Some(format!("`{}`: {}", line(), explain::misuse(player, event, outcome).join(" ")))
        }
        _ => None,
    }
}

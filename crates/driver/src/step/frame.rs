//! Everything that is shown of one step, for both the text and the page.

use super::explain::{self, Explainer};
use super::layout::{Change, Content, Layout, Row};
use super::player::StepPlayer;
use crate::input::InputError;

#[derive(Default)]
pub(super) struct Frame {
    /// The comments on the lines before the operation.
    pub(super) comments: Vec<String>,
    pub(super) operation: String,
    /// The comment on the operation's own line.
    pub(super) remark: Option<String>,
    pub(super) result: Option<String>,
    pub(super) failed: bool,
    /// What a heap with messages of its own said.
    pub(super) messages: Vec<String>,
    pub(super) sentences: Vec<String>,
    pub(super) layout: Layout,
    pub(super) change: Change,
}

impl Frame {
    /// The heap before the first operation, with the comments that introduce the script.
    pub(super) fn first(player: &mut StepPlayer) -> Self {
        Self {
            comments: player.script.comments_before(0),
            operation: "start".to_owned(),
            messages: player.heap.take_messages(),
            layout: player.layout(),
            ..Self::default()
        }
    }

    /// Plays the script's event at `index` on a heap whose layout is `before`.
    pub(super) fn play(player: &mut StepPlayer, index: usize, before: &Layout) -> Result<Self, InputError> {
        let outcome = player.play(index)?;
        let event = player.script.events[index];
        let layout = player.layout();
        Ok(Self {
            comments: if index == 0 { Vec::new() } else { player.script.comments_before(index) },
            operation: player.script.line_as_written(event),
            remark: player.script.comment_on(index),
            result: explain::result(outcome),
            failed: !outcome.succeeded() || !explain::misuse(player, event, outcome).is_empty(),
            messages: player.heap.take_messages(),
            sentences: Explainer { player, event, before, after: &layout }.sentences(outcome),
            change: layout.change_from(before),
            layout,
        })
    }
}

/// What a row holds, in a word or two.
pub(super) fn label(player: &StepPlayer, row: &Row) -> String {
    match row.content {
        Content::Used(block) => player.script.name(block.name),
        Content::Free => "free".to_owned(),
        Content::FreeSlots(1) => "1 free slot".to_owned(),
        Content::FreeSlots(count) => format!("{count} free slots"),
        Content::Overhead => "slab overhead".to_owned(),
    }
}

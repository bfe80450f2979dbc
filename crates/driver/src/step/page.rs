//! Every step of a script as data, for a page to draw.

use serde::Serialize;

use super::design::Design;
use super::frame::{Frame, label};
use super::layout::{Content, Layout};
use super::player::StepPlayer;
use super::{text, views};
use crate::input::InputError;

/// Each step walks the whole heap, so the time to make a page can grow with the square of this.
pub(crate) const MAX_PAGE_OPS: usize = 25_000;
const MAX_PAGE_BYTES: usize = 32 << 20;
/// JavaScript counts exactly up to here.
const MAX_HEAP_SIZE: u64 = 1 << 53;
/// A textbook's notation repeats the whole heap at each step, so a longer script goes without.
const MAX_TEXTBOOK_OPS: usize = 1000;

/// What a page shows.
#[non_exhaustive]
pub struct Page {
    /// The script and the heap.
    pub title: String,
    /// Paragraphs on how the heap works, and how to read its numbers.
    pub legend: Vec<String>,
    /// Whether the heap is a buddy tree.
    pub is_a_tree: bool,
    /// A JSON array: the heap at the start, and then what each operation changed.
    pub steps: String,
    /// What had to be passed over in the file.
    pub notes: Vec<String>,
}

/// Each step holds only its changes, so that a page grows with the script and not with its square.
#[derive(Serialize)]
struct PageStep<'f> {
    operation: &'f str,
    result: Option<&'f str>,
    failed: bool,
    comments: Vec<&'f String>,
    sentences: Vec<&'f String>,
    totals: String,
    textbook: Vec<String>,
    /// Places in the layout before the step.
    removed: &'f [usize],
    added: Vec<PageRow>,
}

/// A row's place in the layout after the step, its offset, size, header, kind and label, and what was asked for.
#[derive(Serialize)]
struct PageRow(usize, usize, usize, usize, &'static str, String, Option<usize>);

pub(super) fn page(mut player: StepPlayer, title: String) -> Result<Page, InputError> {
    if player.heap_size as u64 > MAX_HEAP_SIZE {
        return Err(InputError::new("a page draws a heap of at most 8 PiB"));
    }
    let mut frame = Frame::first(&mut player);
    frame.change = frame.layout.change_from(&Layout::default());
    let mut steps = format!("[{}", to_json(&player, &frame, &[])?);

    let count = player.script.events.len();
    for index in 0..count {
        frame = Frame::play(&mut player, index, &frame.layout)?;
        let closing = if index + 1 == count { player.script.comments_before(count) } else { Vec::new() };
        steps += ",\n";
        steps += &to_json(&player, &frame, &closing)?;
        if steps.len() > MAX_PAGE_BYTES {
            let (limit, step) = (MAX_PAGE_BYTES >> 20, index + 1);
            let cause = format!("the page passes the limit of {limit} MiB at step {step}; play fewer with --ops");
            return Err(InputError::new(cause));
        }
    }
    steps += "]";
    let legend = vec![player.design.rule(), text::legend(&player)];
    let is_a_tree = matches!(player.design, Design::Buddy(_));
    Ok(Page { title, legend, is_a_tree, steps, notes: player.script.notes })
}

fn to_json(player: &StepPlayer, frame: &Frame, closing: &[String]) -> Result<String, InputError> {
    let layout = &frame.layout;
    let is_short = player.script.events.len() <= MAX_TEXTBOOK_OPS && layout.rows.len() <= views::MOST_ROWS;
    let step = PageStep {
        operation: &frame.operation,
        result: frame.result.as_deref(),
        failed: frame.failed,
        comments: frame.comments.iter().chain(&frame.remark).chain(closing).collect(),
        sentences: frame.messages.iter().chain(&frame.sentences).collect(),
        totals: views::totals(layout),
        textbook: if is_short { views::textbook_lines(player, layout) } else { Vec::new() },
        removed: &frame.change.removed,
        added: frame.change.added.iter().map(|&place| page_row(player, layout, place)).collect(),
    };
    serde_json::to_string(&step).map_err(InputError::new)
}

fn page_row(player: &StepPlayer, layout: &Layout, place: usize) -> PageRow {
    let row = &layout.rows[place];
    let (kind, asked) = match row.content {
        Content::Used(block) => ("used", Some(block.asked)),
        Content::Free => ("free", None),
        Content::FreeSlots(_) => ("slots", None),
        Content::Overhead => ("overhead", None),
    };
    PageRow(place, row.offset, row.size, row.header, kind, label(player, row), asked)
}

//! Steps as text for people.

use super::frame::Frame;
use super::player::StepPlayer;
use super::views::{MOST_ROWS, View};

const WIDTH: usize = 100;

/// How to read the numbers of a layout.
pub(super) fn legend(player: &StepPlayer) -> String {
    let mut legend = "Offsets and pointers count bytes from the start of the heap.".to_owned();
    if player.design.has_headers() {
        legend += " A size is the whole block: header + payload. A pointer is where the payload starts.";
    }
    legend
}

/// What stands before the first operation.
pub(super) fn opening(player: &StepPlayer, title: &str, frame: &Frame) -> String {
    let mut lines = vec![title.to_owned()];
    lines.extend(wrap("", &player.design.rule()));
    lines.extend(wrap("", &format!("{} A * marks each block that a step changed.", legend(player))));
    paragraph(lines) + &step(player, None, frame, true)
}

/// `is_whole` asks for every row of a long layout.
pub(super) fn step(player: &StepPlayer, number: Option<usize>, frame: &Frame, is_whole: bool) -> String {
    let mut heading = number.map(|number| format!("step {number}: ")).unwrap_or_default() + &frame.operation;
    if let Some(result) = &frame.result {
        heading += &format!(" → {result}");
    }
    if let Some(remark) = &frame.remark {
        heading += &format!("    # {remark}");
    }

    let mut lines = vec![String::new()];
    lines.extend(frame.comments.iter().map(|comment| format!("# {comment}")));
    lines.push(heading);
    for sentence in frame.messages.iter().chain(&frame.sentences) {
        lines.extend(wrap("  ", sentence));
    }
    let folds = !is_whole && frame.layout.rows.len() > MOST_ROWS;
    lines.extend(View { player, layout: &frame.layout, changed: &frame.change.added, folds }.lines());
    paragraph(lines)
}

/// The comments after the last operation.
pub(super) fn closing(comments: &[String]) -> String {
    let lines: String = comments.iter().map(|comment| format!("# {comment}\n")).collect();
    if lines.is_empty() { lines } else { format!("\n{lines}") }
}

pub(super) fn paragraph(lines: Vec<String>) -> String {
    lines.into_iter().map(|line| line + "\n").collect()
}

fn wrap(indent: &str, text: &str) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split(' ') {
        match lines.last_mut() {
            Some(line) if line.len() + word.len() < WIDTH => *line += &format!(" {word}"),
            _ => lines.push(format!("{indent}{word}")),
        }
    }
    lines
}

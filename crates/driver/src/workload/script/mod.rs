//! Scripts: one operation a line.

#[cfg(feature = "full")]
mod from_trace;
mod line;

use std::collections::{HashMap, HashSet};
use std::fmt;

pub(crate) use line::{arguments, looks_like_a_script, operations};

use crate::event::Event;
use crate::input::units::parse_size;
use crate::input::{InputError, names};

/// A comment that tells `step` which heap to use when none is named: `# step: SPEC HEAP-SIZE`.
const STEP_HINT: &str = "step:";

#[derive(Clone, Debug, Default)]
pub(crate) struct Script {
    pub(crate) events: Vec<Event>,
    /// The line of each event, and the word for each name. A script that was not read has none.
    lines: Vec<u32>,
    names: Vec<String>,
    /// The script's first comment.
    pub(crate) description: String,
    /// The comments, in the file's order.
    comments: Vec<Comment>,
    pub(crate) step_hint: Option<StepHint>,
    /// Whether any line names its thread.
    shows_threads: bool,
    pub(crate) is_a_trace: bool,
    /// What had to be passed over.
    pub(crate) notes: Vec<String>,
}

#[derive(Clone, Debug)]
struct Comment {
    /// The index of the event on its line, or else of the next one.
    event: usize,
    is_beside_it: bool,
    text: String,
}

#[derive(Clone, Debug)]
pub(crate) struct StepHint {
    pub(crate) line: usize,
    pub(crate) spec: String,
    pub(crate) heap_size: u64,
}

#[derive(Default)]
struct Names {
    exact: HashMap<String, u32>,
    any_case: HashMap<String, u32>,
    words: Vec<String>,
}

impl Names {
    /// `a` and `A` are two names if both are allocated, and otherwise one.
    fn number(&mut self, word: &str, allocates: bool) -> u32 {
        let alike = || self.any_case.get(&word.to_lowercase()).filter(|_| !allocates);
        if let Some(&known) = self.exact.get(word).or_else(alike) {
            return known;
        }
        let number = self.words.len() as u32;
        self.words.push(word.to_owned());
        self.exact.insert(word.to_owned(), number);
        self.any_case.insert(word.to_lowercase(), number);
        number
    }
}

impl Script {
    pub(crate) fn parse(text: &str) -> Result<Self, InputError> {
        let (mut script, mut names) = (Self::default(), Names::default());
        let mut from_operators = HashSet::new();
        for (number, line) in (1..).zip(text.lines()) {
            let (code, comment) = line.split_once('#').unwrap_or((line, ""));
            if !code.trim().is_empty() {
                let line::Line { thread, name: word, action } =
                    line::parse(code).map_err(|cause| InputError::at_line(number, cause))?;
                let name = word.map_or(0, |word| names.number(word, action.allocates()));
                if action.is_operator() {
                    from_operators.insert(name);
                } else if action.allocates() {
                    from_operators.remove(&name);
                } else if action.resizes() && from_operators.contains(&name) {
                    return Err(InputError::at_line(number, "a block from `new` cannot be resized"));
                }
                script.add_comment(comment, true);
                script.shows_threads |= thread.is_some();
                script.events.push(Event { thread: thread.unwrap_or(0), name, action });
                script.lines.push(number as u32);
            } else if let Some((start, hint)) = comment.trim().split_at_checked(STEP_HINT.len())
                && start.eq_ignore_ascii_case(STEP_HINT)
            {
                script.read_hint(number, hint);
            } else {
                if script.description.is_empty() && script.events.is_empty() {
                    comment.trim().clone_into(&mut script.description);
                }
                script.add_comment(comment, false);
            }
        }
        Ok(Self { names: names.words, ..script })
    }

    /// An ordinary comment may start with `step:` too, so one that is no hint is not an error.
    fn read_hint(&mut self, line: usize, hint: &str) {
        let (spec, size) = hint.trim().split_once(char::is_whitespace).unwrap_or_default();
        match parse_size(size) {
            Ok(heap_size) => self.step_hint = Some(StepHint { line, spec: spec.to_owned(), heap_size }),
            Err(_) => self.notes.push(format!("line {line} chooses no heap; write it like `# step: ledger 100`")),
        }
    }

    fn add_comment(&mut self, text: &str, is_beside_it: bool) {
        let text = text.trim();
        if !text.is_empty() {
            let text = names::printable(&text.replace('\t', " "));
            self.comments.push(Comment { event: self.events.len(), is_beside_it, text });
        }
    }

    fn comments_of(&self, index: usize) -> impl Iterator<Item = &Comment> {
        let first = self.comments.partition_point(|comment| comment.event < index);
        self.comments[first..].iter().take_while(move |comment| comment.event == index)
    }

    /// The comments on lines of their own, between the event at `index` and the one before.
    pub(crate) fn comments_before(&self, index: usize) -> Vec<String> {
        self.comments_of(index).filter(|comment| !comment.is_beside_it).map(|comment| comment.text.clone()).collect()
    }

    pub(crate) fn comment_on(&self, index: usize) -> Option<String> {
        self.comments_of(index).find(|comment| comment.is_beside_it).map(|comment| comment.text.clone())
    }

    /// Keeps the first `count` events, and their comments.
    pub(crate) fn truncate(&mut self, count: usize) {
        if count < self.events.len() {
            self.events.truncate(count);
            self.comments.retain(|comment| comment.event < count);
        }
    }

    pub(crate) fn name(&self, name: u32) -> String {
        self.names.get(name as usize).map_or_else(|| format!("b{name}"), |word| names::excerpt(word))
    }

    /// An error in the event at `index`.
    pub(crate) fn error(&self, index: usize, cause: impl fmt::Display) -> InputError {
        InputError::at_line(self.lines.get(index).map_or(index + 1, |&line| line as usize), cause)
    }

    pub(crate) fn not_live(&self, index: usize) -> InputError {
        self.error(index, format!("`{}` is not live", self.name(self.events[index].name)))
    }

    /// The line that stands for `event`.
    pub(crate) fn line(&self, event: Event) -> String {
        format!("{} {}", event.thread, self.operation(event))
    }

    /// Like `line`, but with no thread if the script names none.
    pub(crate) fn line_as_written(&self, event: Event) -> String {
        if self.shows_threads { self.line(event) } else { self.operation(event) }
    }

    fn operation(&self, event: Event) -> String {
        let mut line = event.action.word().to_owned();
        if event.action.has_name() {
            line += &format!(" {}", self.name(event.name));
        }
        line + &arguments(event.action)
    }
}

impl From<Vec<Event>> for Script {
    fn from(events: Vec<Event>) -> Self {
        Self { events, ..Self::default() }
    }
}

impl fmt::Display for Script {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.events.iter().try_for_each(|&event| writeln!(out, "{}", self.line(event)))
    }
}

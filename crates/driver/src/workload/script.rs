//! Scripts: one operation a line.

use std::collections::HashMap;
use std::fmt;

use super::event::{Action, Event};
use crate::input::units::parse_size;
use crate::input::{InputError, names};
use crate::plan::Align;

/// A comment that tells `step` which heap to use when none is named: `# step: SPEC HEAP-SIZE`.
const STEP_HINT: &str = "step:";

#[derive(Clone, Debug, Default)]
pub(crate) struct Script {
    pub(crate) events: Vec<Event>,
    /// The line of each event, and the word for each name. A script that was not read has none.
    lines: Vec<u32>,
    names: Vec<String>,
    /// Its first comment.
    pub(crate) description: String,
    pub(crate) step_hint: Option<(String, u64)>,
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

const USAGES: [(&str, &str); 10] = [
    ("malloc", "malloc NAME SIZE [ALIGNMENT]"),
    ("calloc", "calloc NAME SIZE [ALIGNMENT]` or `THREAD calloc NAME COUNT*SIZE"),
    ("aligned_alloc", "aligned_alloc NAME SIZE ALIGNMENT"),
    ("realloc", "realloc NAME SIZE"),
    ("free", "free NAME"),
    ("usable", "usable NAME"),
    ("exit", "exit"),
    ("merge", "merge"),
    ("shrink", "shrink"),
    ("print", "print"),
];

/// The numbers on a line, each with the unit that may follow it after a space.
fn numbers<'w>(words: impl Iterator<Item = &'w str>) -> Vec<String> {
    let mut numbers: Vec<String> = Vec::new();
    for word in words {
        match numbers.last_mut() {
            Some(last) if word.starts_with(char::is_alphabetic) || word.starts_with('*') || last.ends_with('*') => {
                *last += " ";
                *last += word;
            }
            _ => numbers.push(word.to_owned()),
        }
    }
    numbers
}

fn alignment(text: &str) -> Result<Align, String> {
    Align::new(parse_size(text)?).ok_or_else(|| format!("the alignment {} is not a power of two", names::excerpt(text)))
}

fn parse_line(line: &str, names: &mut Names) -> Result<Event, String> {
    let mut words = line.split_whitespace();
    let (thread, typed) = (words.next().unwrap_or_default(), words.next());
    let thread =
        thread.parse().map_err(|_| format!("expected a thread number first, found `{}`", names::excerpt(thread)))?;
    let typed = typed.ok_or("expected an operation after the thread number")?;
    let usage = names::choose("operation", typed, &USAGES)?;
    let (op, name, numbers) = (usage.split(' ').next().unwrap_or_default(), words.next(), numbers(words));
    let optional_alignment = |rest: &[String]| rest.first().map_or(Ok(Align::NATURAL), |text| alignment(text));
    let action = match (op, name, &numbers[..]) {
        ("malloc", Some(_), [size, rest @ ..]) if rest.len() <= 1 => {
            Action::Malloc { size: parse_size(size)?, align: optional_alignment(rest)? }
        }
        ("calloc", Some(_), [product]) if let Some((count, size)) = product.split_once('*') => {
            Action::CallocArray { count: parse_size(count)?, size: parse_size(size)? }
        }
        ("calloc", Some(_), [size, rest @ ..]) if rest.len() <= 1 => {
            Action::Calloc { size: parse_size(size)?, align: optional_alignment(rest)? }
        }
        ("aligned_alloc", Some(_), [size, align]) => {
            Action::AlignedAlloc { size: parse_size(size)?, align: alignment(align)? }
        }
        ("realloc", Some(_), [size]) => Action::Realloc { size: parse_size(size)? },
        ("free", Some(_), []) => Action::Free,
        ("usable", Some(_), []) => Action::Usable,
        ("exit", None, []) => Action::Exit,
        ("merge", None, []) => Action::Merge,
        ("shrink", None, []) => Action::Shrink,
        ("print", None, []) => Action::Print,
        _ => return Err(format!("expected `THREAD {usage}`")),
    };
    Ok(Event { thread, name: name.map_or(0, |word| names.number(word, action.allocates())), action })
}

impl Script {
    pub(crate) fn parse(text: &str) -> Result<Self, InputError> {
        let (mut script, mut names) = (Self::default(), Names::default());
        for (number, line) in (1..).zip(text.lines()) {
            let (code, comment) = line.split_once('#').unwrap_or((line, ""));
            if !code.trim().is_empty() {
                script.events.push(parse_line(code, &mut names).map_err(|cause| InputError::at_line(number, cause))?);
                script.lines.push(number as u32);
            } else if let Some(hint) = comment.trim().to_lowercase().strip_prefix(STEP_HINT) {
                let (spec, size) = hint.trim().split_once(char::is_whitespace).unwrap_or_default();
                script.step_hint = parse_size(size).ok().map(|size| (spec.to_owned(), size));
            } else if script.description.is_empty() && script.events.is_empty() {
                comment.trim().clone_into(&mut script.description);
            }
        }
        Ok(Self { names: names.words, ..script })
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
        let mut line = format!("{} {}", event.thread, event.action.word());
        if event.action.has_name() {
            line += &format!(" {}", self.name(event.name));
        }
        match (event.action, event.action.size()) {
            (Action::CallocArray { count, size }, _) => line += &format!(" {count}*{size}"),
            (_, Some(size)) => line += &format!(" {size}"),
            (_, None) => {}
        }
        match event.action.align() {
            Align::NATURAL => line,
            align => format!("{line} {}", align.bytes()),
        }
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

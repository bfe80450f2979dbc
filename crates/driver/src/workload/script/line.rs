//! One line of a script: reading it, and writing it.

use crate::call::{Align, Call, Form, Function};
use crate::event::{Action, Hook, InjectedFailure, LAST_DESTRUCTOR_ROUND, Site, SystemCall};
use crate::input::names;
use crate::input::units::parse_size;

/// How the operations that are not calls are written.
const DIRECTIONS: [&str; 14] = [
    "start",
    "load",
    "destructor thread-local` or `THREAD destructor key ROUND",
    "exit",
    "refuse SYSTEM-CALL NTH [onward]",
    "allow",
    "hold BUILD:OFFSET",
    "resume",
    "extend BYTES",
    "reset",
    "operation INDEX NUMBER",
    "merge",
    "shrink",
    "print",
];

fn word_of(usage: &'static str) -> &'static str {
    usage.split(' ').next().unwrap_or_default()
}

pub(crate) fn operations() -> impl Iterator<Item = &'static str> {
    Function::all().map(Function::word).chain(DIRECTIONS.into_iter().map(word_of))
}

/// How a call of `function` is written.
fn usage(function: Function) -> String {
    let takes = |form| function.takes(form);
    let ways = [
        (takes(Form::Bare), ""),
        (takes(Form::Plain) && takes(Form::Aligned), " SIZE [ALIGNMENT]"),
        ((takes(Form::Plain) && !takes(Form::Aligned)) || takes(Form::Paged), " SIZE"),
        (takes(Form::Aligned) && !takes(Form::Plain), " SIZE ALIGNMENT"),
        (takes(Form::Product), " COUNT*SIZE"),
    ];
    let lines =
        ways.iter().filter(|(is_taken, _)| *is_taken).map(|(_, rest)| format!("{} NAME{rest}", function.word()));
    lines.collect::<Vec<_>>().join("` or `THREAD ")
}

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

/// What a line says.
pub(super) struct Line<'l> {
    /// `None` if the line starts with its operation.
    pub(super) thread: Option<u32>,
    pub(super) name: Option<&'l str>,
    pub(super) action: Action,
}

/// Whether a file is meant as a script, given its lines of code. Its first line may have a typing mistake.
pub(crate) fn looks_like_a_script<'l>(mut lines: impl Iterator<Item = &'l str> + Clone) -> bool {
    let first_word = lines.clone().flat_map(str::split_whitespace).next().unwrap_or_default();
    operations().any(|operation| names::same(operation, first_word))
        || lines.any(|line| parse(line).is_ok_and(|line| line.action.has_name()))
}

pub(super) fn parse(line: &str) -> Result<Line<'_>, String> {
    if line.contains("\x1b[") {
        return Err("the line has a terminal's colour codes; save the script as plain text".to_owned());
    }
    let mut words = line.split_whitespace().peekable();
    let not_a_thread = |word| format!("expected a thread number or an operation, found `{}`", names::excerpt(word));
    let thread = match words.next_if(|word| !word.starts_with(char::is_alphabetic)) {
        Some(word) => Some(word.parse().map_err(|_| not_a_thread(word))?),
        None => None,
    };
    let typed = words.next().ok_or("expected an operation after the thread number")?;
    let expected = |usage: &str| match thread {
        Some(_) => format!("expected `THREAD {usage}`"),
        None => format!("expected `{}`", usage.replace("THREAD ", "")),
    };
    if let Some(function) = Function::all().find(|function| names::same(function.word(), typed)) {
        let name = words.next();
        let call = call(function, &numbers(words))?.filter(|_| name.is_some());
        return Ok(Line { thread, name, action: Action::Call(call.ok_or_else(|| expected(&usage(function)))?) });
    }
    let usage = DIRECTIONS.into_iter().find(|usage| names::same(word_of(usage), typed));
    let usage = usage.ok_or_else(|| names::unknown("operation", typed, operations()))?;
    let action = direction(word_of(usage), &words.collect::<Vec<_>>())?.ok_or_else(|| expected(usage))?;
    Ok(Line { thread, name: None, action })
}

/// `None` if the numbers suit no form of the function.
fn call(function: Function, numbers: &[String]) -> Result<Option<Call>, String> {
    let takes = |form| function.takes(form);
    Ok(Some(match numbers {
        [] if takes(Form::Bare) => Call::new(function, 0, Align::NATURAL),
        [product]
            if takes(Form::Product)
                && let Some((count, size)) = product.split_once('*') =>
        {
            Call::product(function, parse_size(count)?, parse_size(size)?)
        }
        [size] if takes(Form::Plain) => Call::new(function, parse_size(size)?, Align::NATURAL),
        [size] if takes(Form::Paged) => Call::new(function, parse_size(size)?, Align::page()),
        [size, align] if takes(Form::Aligned) => Call::new(function, parse_size(size)?, alignment(align)?),
        _ => return Ok(None),
    }))
}

/// An operation that concerns no block. `None` if the words do not suit it.
fn direction(word: &str, rest: &[&str]) -> Result<Option<Action>, String> {
    let bare = [
        Action::Start,
        Action::Load,
        Action::Exit,
        Action::Allow,
        Action::Resume,
        Action::Hook(Hook::Reset),
        Action::Merge,
        Action::Shrink,
        Action::Print,
    ];
    Ok(match (word, rest) {
        (_, []) => bare.into_iter().find(|action| action.word() == word),
        ("destructor", [kind]) if names::same(kind, "thread-local") => Some(Action::Destructor(0)),
        ("destructor", [kind, round]) if names::same(kind, "key") => {
            let round = round.parse().ok().filter(|round| (1..=LAST_DESTRUCTOR_ROUND).contains(round));
            Some(Action::Destructor(round.ok_or(format!("a destructor's round is from 1 to {LAST_DESTRUCTOR_ROUND}"))?))
        }
        ("refuse", [call, nth]) => Some(refusal(call, nth, false)?),
        ("refuse", [call, nth, onward]) if names::same(onward, "onward") => Some(refusal(call, nth, true)?),
        ("extend", bytes) => Some(Action::Hook(Hook::Extend(parse_size(&bytes.join(" "))?))),
        ("operation", [index, number]) => index
            .parse()
            .ok()
            .zip(number.parse().ok())
            .map(|(index, number)| Action::Hook(Hook::Operation { index, number })),
        ("hold", [site]) => site.split_once(':').and_then(|(build, offset)| {
            let hex = |digits: &str| u32::from_str_radix(digits.to_lowercase().trim_start_matches("0x"), 16).ok();
            Some(Action::Hold(Site { build: hex(build)?, offset: hex(offset)? }))
        }),
        _ => None,
    })
}

fn refusal(call: &str, nth: &str, onward: bool) -> Result<Action, String> {
    let calls: Vec<_> =
        SystemCall::ALL.into_iter().map(|call| (call.word(), Some(call))).chain([("any", None)]).collect();
    let call = names::choose("system call", call, &calls)?;
    let nth = nth.parse().ok().filter(|&nth| nth > 0).ok_or("system calls are counted from 1")?;
    Ok(Action::Refuse(InjectedFailure { call, nth, onward }))
}

/// What follows an action's word and its name, with a space before it.
pub(crate) fn arguments(action: Action) -> String {
    match action {
        Action::Call(call) => match call.form() {
            Form::Bare => String::new(),
            Form::Plain | Form::Paged => format!(" {}", call.each),
            Form::Aligned => format!(" {} {}", call.each, call.align.bytes()),
            Form::Product => format!(" {}*{}", call.count, call.each),
        },
        Action::Destructor(0) => " thread-local".to_owned(),
        Action::Destructor(round) => format!(" key {round}"),
        Action::Refuse(InjectedFailure { call, nth, onward }) => {
            format!(" {} {nth}{}", call.map_or("any", SystemCall::word), if onward { " onward" } else { "" })
        }
        Action::Hold(Site { build, offset }) => format!(" {build:08x}:{offset:#x}"),
        Action::Hook(Hook::Extend(bytes)) => format!(" {bytes}"),
        Action::Hook(Hook::Operation { index, number }) => format!(" {index} {number}"),
        _ => String::new(),
    }
}

//! One line of a script: reading it, and writing it.

use crate::event::{Action, Hook, LAST_DESTRUCTOR_ROUND, Refusal, Site, SystemCall};
use crate::input::names;
use crate::input::units::parse_size;
use crate::plan::{Align, Function};

const USAGES: [&str; 31] = [
    "malloc NAME SIZE [ALIGNMENT]",
    "calloc NAME SIZE [ALIGNMENT]` or `THREAD calloc NAME COUNT*SIZE",
    "aligned_alloc NAME SIZE ALIGNMENT",
    "memalign NAME SIZE ALIGNMENT",
    "valloc NAME SIZE",
    "pvalloc NAME SIZE",
    "new NAME SIZE [ALIGNMENT]",
    "new[] NAME SIZE [ALIGNMENT]",
    "new_nothrow NAME SIZE [ALIGNMENT]",
    "new[]_nothrow NAME SIZE [ALIGNMENT]",
    "realloc NAME SIZE",
    "reallocarray NAME COUNT*SIZE",
    "resize NAME SIZE [ALIGNMENT]",
    "resize_zeroed NAME SIZE [ALIGNMENT]",
    "free NAME",
    "free_sized NAME",
    "usable NAME",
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
    USAGES.into_iter().map(word_of)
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
    let usage = USAGES.into_iter().find(|usage| names::same(word_of(usage), typed));
    let usage = usage.ok_or_else(|| names::unknown("operation", typed, operations()))?;
    let (name, action) = match usage.contains("NAME") {
        true => {
            let name = words.next();
            (name, call(word_of(usage), &numbers(words))?.filter(|_| name.is_some()))
        }
        false => (None, direction(word_of(usage), &words.collect::<Vec<_>>())?),
    };
    let action = action.ok_or_else(|| match thread {
        Some(_) => format!("expected `THREAD {usage}`"),
        None => format!("expected `{}`", usage.replace("THREAD ", "")),
    })?;
    Ok(Line { thread, name, action })
}

/// An operation on a block. `None` if the numbers do not suit it.
fn call(word: &str, numbers: &[String]) -> Result<Option<Action>, String> {
    let optional_alignment = |rest: &[String]| rest.first().map_or(Ok(Align::NATURAL), |text| alignment(text));
    let function = Function::ALL.into_iter().find(|function| function.word() == word);
    Ok(Some(match (word, function, numbers) {
        ("malloc", _, [size, rest @ ..]) if rest.len() <= 1 => {
            Action::Malloc { size: parse_size(size)?, align: optional_alignment(rest)? }
        }
        ("calloc", _, [product]) if let Some((count, size)) = product.split_once('*') => {
            Action::CallocArray { count: parse_size(count)?, size: parse_size(size)? }
        }
        ("calloc", _, [size, rest @ ..]) if rest.len() <= 1 => {
            Action::Calloc { size: parse_size(size)?, align: optional_alignment(rest)? }
        }
        ("aligned_alloc", _, [size, align]) => {
            Action::AlignedAlloc { size: parse_size(size)?, align: alignment(align)? }
        }
        ("memalign", Some(function), [size, align]) => {
            Action::Allocate { function, size: parse_size(size)?, align: alignment(align)? }
        }
        ("valloc" | "pvalloc", Some(function), [size]) => {
            Action::Allocate { function, size: parse_size(size)?, align: Align::page() }
        }
        (_, Some(function), [size, rest @ ..]) if function.is_operator() && rest.len() <= 1 => {
            Action::Allocate { function, size: parse_size(size)?, align: optional_alignment(rest)? }
        }
        ("realloc", _, [size]) => Action::Realloc { size: parse_size(size)? },
        ("reallocarray", _, [product]) if let Some((count, size)) = product.split_once('*') => {
            Action::ReallocArray { count: parse_size(count)?, size: parse_size(size)? }
        }
        ("resize" | "resize_zeroed", _, [size, rest @ ..]) if rest.len() <= 1 => {
            Action::Resize { size: parse_size(size)?, align: optional_alignment(rest)?, zeroed: word != "resize" }
        }
        ("free", _, []) => Action::Free,
        ("free_sized", _, []) => Action::FreeSized,
        ("usable", _, []) => Action::Usable,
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
    Ok(Action::Refuse(Refusal { call, nth, onward }))
}

/// What follows an action's word and its name, with a space before it.
pub(crate) fn arguments(action: Action) -> String {
    match (action, action.size(), action.align()) {
        (Action::CallocArray { count, size } | Action::ReallocArray { count, size }, ..) => format!(" {count}*{size}"),
        (Action::Allocate { function: Function::Valloc | Function::Pvalloc, size, .. }, ..) => format!(" {size}"),
        (_, Some(size), Align::NATURAL) => format!(" {size}"),
        (_, Some(size), align) => format!(" {size} {}", align.bytes()),
        (Action::Destructor(0), ..) => " thread-local".to_owned(),
        (Action::Destructor(round), ..) => format!(" key {round}"),
        (Action::Refuse(Refusal { call, nth, onward }), ..) => {
            format!(" {} {nth}{}", call.map_or("any", SystemCall::word), if onward { " onward" } else { "" })
        }
        (Action::Hold(Site { build, offset }), ..) => format!(" {build:08x}:{offset:#x}"),
        (Action::Hook(Hook::Extend(bytes)), ..) => format!(" {bytes}"),
        (Action::Hook(Hook::Operation { index, number }), ..) => format!(" {index} {number}"),
        _ => String::new(),
    }
}

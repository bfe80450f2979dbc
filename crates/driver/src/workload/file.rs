//! Telling a workload's file by its contents.

use std::io::{BufRead, Cursor, Read};

use super::script::looks_like_a_script;
use super::trace::{TraceFormat, native};
use super::unpack::{Peeked, foreign_kind, peek, unpacked};
use crate::input::text::{is_utf16, read_text};
use crate::input::{InputError, names};

const MAX_TEXT_BYTES: u64 = 256 << 20;
const MAX_PROFILE_BYTES: u64 = 1 << 20;

const FORMATS: &str = "Heapquake reads profiles (TOML), scripts, its own traces, and those of malloc-lab, Android, \
                       mtrace, heaptrack, valgrind and ltrace; plain, or in gzip, zstd or zip";

pub(crate) enum Contents<'r> {
    Profile(String),
    Script(String),
    Trace(TraceFormat, Box<dyn BufRead + 'r>),
}

/// Calls `then` on what the file holds.
pub(crate) fn read<T>(
    mut input: impl Read,
    then: impl FnOnce(Contents) -> Result<T, InputError>,
) -> Result<T, InputError> {
    unpacked(&mut input, |file| then(identify(file)?))
}

fn binary_file() -> InputError {
    InputError::new(format!("this is a binary file, in no format that is known. {FORMATS}"))
}

/// Traces are read as bytes, with lines that end in `\n`. What is not so is made so.
fn as_plain_text(mut file: Peeked) -> Result<Peeked, InputError> {
    if is_utf16(&file.head) || (file.head.contains(&b'\r') && !file.head.contains(&b'\n')) {
        let text = read_text(file.input, MAX_TEXT_BYTES);
        return peek(Cursor::new(text.map_err(|error| InputError::at_line(1, format!("{error}. {FORMATS}")))?));
    }
    if file.head.starts_with("\u{feff}".as_bytes()) {
        file.input.read_exact(&mut [0; 3]).map_err(InputError::new)?;
        file.head.drain(..3);
    }
    Ok(file)
}

/// Whether the start of a file has control characters that no text has, as UTF-8 or as UTF-16.
fn is_binary(head: &[u8]) -> bool {
    let start = &head[..head.len().min(512)];
    let is_odd = |unit: u16| matches!(unit, 0..=8 | 0x0e..=0x1a | 0x1c..=0x1f);
    if !is_utf16(start) {
        return start.iter().any(|&byte| is_odd(byte.into()));
    }
    let unit = if matches!(start[0], 0xfe | 0) { u16::from_be_bytes } else { u16::from_le_bytes };
    let units = || start.as_chunks().0.iter().map(|&pair| unit(pair));
    let has_a_mark = start[0] >= 0xfe;
    units().any(is_odd) || (!has_a_mark && 8 * units().filter(|&unit| unit < 0x80).count() < units().count())
}

fn identify(file: Peeked) -> Result<Contents, InputError> {
    if file.head.starts_with(native::MAGIC) {
        return Ok(Contents::Trace(TraceFormat::Native, file.input));
    }
    if file.head.starts_with(b"\x7fELF") {
        let advice = "name a malloc library with -a, or make a trace of a program with `heapquake record`";
        return Err(InputError::new(format!("this is a program or a library, and no workload; {advice}")));
    }
    if let Some(kind) = foreign_kind(&file.head) {
        return Err(InputError::new(format!("this file is {kind}. {FORMATS}")));
    }
    // A tool's log may hold anything that the program printed.
    if is_binary(&file.head) && TraceFormat::of_log(&file.head).is_none() {
        return Err(binary_file());
    }
    let Peeked { head, input } = as_plain_text(file)?;
    if let Some(format) = TraceFormat::of_log(&head) {
        return Ok(Contents::Trace(format, input));
    }
    let head = String::from_utf8_lossy(&head);
    let lines = head.lines().map(|line| line.split('#').next().unwrap_or_default().trim());
    let (number, line) =
        (1..).zip(lines.clone()).find(|(_, line)| !line.is_empty()).ok_or(InputError::new("the file is empty"))?;

    let is_key = |key: &str| {
        // What is pasted may bring odd spaces and quotes along. The parser of profiles says where they are.
        let is_pasted = |letter: char| letter.is_whitespace() || matches!(letter, '\u{2000}'..='\u{206f}' | '\u{feff}');
        let fits = |letter: char| letter.is_ascii_alphanumeric() || "_-.\"'".contains(letter) || is_pasted(letter);
        !key.is_empty() && key.chars().all(fits)
    };
    let mut words = line.split_whitespace();
    let starts_a_script = words.next().is_some_and(|thread| thread.parse::<u64>().is_ok())
        && words
            .next()
            .is_some_and(|op| op.chars().all(|letter| letter.is_ascii_alphabetic() || "_-".contains(letter)));
    if let Some(format) = TraceFormat::of_first_line(line) {
        Ok(Contents::Trace(format, input))
    } else if starts_a_script {
        read_text(input, MAX_TEXT_BYTES).map(Contents::Script)
    } else if line.split_once('=').is_some_and(|(key, _)| is_key(key))
        || (line.starts_with('[') && is_key(line.trim_matches(['[', ']'])))
    {
        read_text(input, MAX_PROFILE_BYTES).map(Contents::Profile)
    } else if line.starts_with("==") && head.contains("Valgrind") || line.contains("== Memcheck") {
        Err(InputError::new("this log of valgrind has no calls; make it with `valgrind --trace-malloc=yes`"))
    } else if looks_like_a_script(lines) {
        read_text(input, MAX_TEXT_BYTES).map(Contents::Script)
    } else if line.contains(char::REPLACEMENT_CHARACTER) {
        Err(binary_file())
    } else {
        let cause = format!("`{}` starts no format that is known. {FORMATS}", names::excerpt(line));
        Err(InputError::at_line(number, cause))
    }
}

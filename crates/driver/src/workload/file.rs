//! Telling a workload's file by its contents.

use std::io::{BufRead, BufReader, Cursor, Read};

use flate2::bufread::MultiGzDecoder;

use super::trace::{TraceFormat, native};
use crate::input::text::{is_utf16, read_text};
use crate::input::{InputError, names};

const MAX_TEXT_BYTES: u64 = 256 << 20;
const MAX_PROFILE_BYTES: u64 = 1 << 20;
/// Before and after it is unpacked.
const MAX_TRACE_BYTES: u64 = 4 << 30;
/// The first line that says something must start within this many bytes.
const HEAD: u64 = 1 << 20;

const FORMATS: &str = "Heapquake reads profiles (TOML), scripts, its own traces, and malloc-lab .rep, \
                       Android memory_replay and glibc mtrace traces, gzipped or not";

pub(crate) enum Contents<'r> {
    Profile(String),
    Script(String),
    Trace(TraceFormat, Box<dyn BufRead + 'r>),
}

/// Fails when it has given `left` bytes, where `Take` would end as if the file did.
struct Limited<R> {
    inner: R,
    left: u64,
}

impl<R: Read> Read for Limited<R> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let len = self.inner.read(buffer)?;
        self.left = self
            .left
            .checked_sub(len as u64)
            .ok_or_else(|| std::io::Error::other("the file is larger than the limit of 4 GiB"))?;
        Ok(len)
    }
}

/// The start of `input`, and all of it again.
fn peek<'r>(input: impl Read + 'r) -> Result<(Vec<u8>, Box<dyn BufRead + 'r>), InputError> {
    let (mut input, mut head) = (Limited { inner: input, left: MAX_TRACE_BYTES }, Vec::new());
    input.by_ref().take(HEAD).read_to_end(&mut head).map_err(InputError::new)?;
    Ok((head.clone(), Box::new(BufReader::with_capacity(1 << 16, Cursor::new(head).chain(input)))))
}

pub(crate) fn identify<'r>(input: impl Read + 'r) -> Result<Contents<'r>, InputError> {
    let (mut head, mut input) = peek(input)?;
    if head.starts_with(&[0x1f, 0x8b]) {
        (head, input) = peek(MultiGzDecoder::new(input))?;
    }
    if head.starts_with(native::MAGIC) {
        return Ok(Contents::Trace(TraceFormat::Native, input));
    }
    if head.starts_with(b"\x7fELF") {
        let advice = "name a malloc library with -a, or make a trace of a program with `heapquake record`";
        return Err(InputError::new(format!("this is a program or a library, and no workload; {advice}")));
    }
    // Traces are read as bytes, with lines that end in `\n`. What is not so is made so.
    if is_utf16(&head) || (head.contains(&b'\r') && !head.contains(&b'\n')) {
        let text = read_text(input, MAX_TEXT_BYTES);
        (head, input) =
            peek(Cursor::new(text.map_err(|error| InputError::at_line(1, format!("{error}. {FORMATS}")))?))?;
    } else if head.starts_with("\u{feff}".as_bytes()) {
        input.read_exact(&mut [0; 3]).map_err(InputError::new)?;
    }
    let head = String::from_utf8_lossy(&head);
    let lines =
        head.trim_start_matches('\u{feff}').lines().map(|line| line.split('#').next().unwrap_or_default().trim());
    let (number, line) =
        (1..).zip(lines).find(|(_, line)| !line.is_empty()).ok_or(InputError::new("the file is empty"))?;

    let is_key = |key: &str| {
        !key.is_empty() && key.chars().all(|letter| letter.is_ascii_alphanumeric() || "_-.\"' \t".contains(letter))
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
    } else {
        Err(InputError::at_line(
            number,
            format!("`{}` starts no format that is known. {FORMATS}", names::excerpt(line)),
        ))
    }
}

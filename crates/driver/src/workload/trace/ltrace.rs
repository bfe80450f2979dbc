//! The output of ltrace, with or without process ids, times and callers.

use foldhash::{HashMap, HashSet};

use super::blocks::Oddity;
use super::entry::Entry;
use super::lines::{LONG_LINE, LineParser};
use super::printed_call::{PrintedCall, number, result, split_at_bracket};
use super::words::Words;
use crate::call::{Function, Role};

const UNFINISHED: &[u8] = b"<unfinished";
const MOST_THREADS: usize = 1 << 20;
/// No block lies below this address, and no calloc of so many elements succeeds.
const LOWEST_ADDRESS: u64 = 4096;
const IMPOSSIBLE_COUNT: u64 = 1 << 40;

#[derive(Default)]
pub(super) struct Parser {
    thread: u32,
    /// For each thread that has made a call, the one that has not returned. Where calls are nested, as
    /// `malloc` in `operator new`, the inner one takes the outer one's place.
    unfinished: HashMap<u32, Option<PrintedCall>>,
    /// The ids that are known to be processes with addresses of their own, which they are only if `fork` is traced.
    forked: HashSet<u32>,
}

fn contains(text: &[u8], part: &[u8]) -> bool {
    text.windows(part.len()).any(|window| window.eq_ignore_ascii_case(part))
}

/// `[pid N]` on a terminal, and a bare number in a file.
fn thread_of(line: &[u8]) -> Option<u32> {
    let mut words = Words(line);
    let id = if words.take("[pid") { words.next()?.strip_suffix(b"]")? } else { words.next()? };
    number(id)?.try_into().ok()
}

/// With `-C`, an operator has its parameters' types before its arguments. Returns a mangled name, and the rest.
fn demangled_operator(line: &[u8]) -> Option<(&'static [u8], &[u8])> {
    let (name, rest) = line.split_at(memchr::memchr(b'(', line)?);
    let is_new = contains(name, b"operator new");
    if !is_new && !contains(name, b"operator delete") {
        return None;
    }
    let (types, rest) = rest.split_at(memchr::memmem::find(rest, b")(")?);
    let aligned_or_not: &[u8] = if contains(types, b"align_val_t") { b"_ZnwmSt11align_val_t" } else { b"_Znwm" };
    Some((if is_new { aligned_or_not } else { b"_ZdlPv" }, &rest[2..]))
}

/// What `fork` returned, if the line shows that.
fn fork_result(line: &[u8]) -> Option<u32> {
    let is_a_fork = split_at_bracket(line).is_some_and(|(name, _)| name == b"fork");
    if !is_a_fork && !line.windows(12).any(|words| words == b"fork resumed") {
        return None;
    }
    result(&line[memchr::memchr(b'=', line)?..])?.ok()?.try_into().ok()
}

/// The call on a line, and what follows its arguments.
fn call_on(line: &[u8]) -> Result<Option<(PrintedCall, &[u8])>, String> {
    let Some((name, rest)) = demangled_operator(line).or_else(|| split_at_bracket(line)) else { return Ok(None) };
    let (arguments, after) = rest.split_at(memchr::memchr2(b')', b'<', rest).unwrap_or(rest.len()));
    let is_in_libc = contains(&line[..line.len() - rest.len()], b"libc.so.6->");
    // Where the C library calls these itself, ltrace may shift their names: realloc is shown as calloc, and a
    // string function as realloc.
    let call = PrintedCall::parse(name, arguments)?.and_then(|call| match call.function {
        Function::CALLOC if is_in_libc && !(1..IMPOSSIBLE_COUNT).contains(&call.count) => {
            Some(PrintedCall { function: Function::REALLOC, block: call.count, count: 1, ..call })
        }
        _ if is_in_libc && call.role() == Role::Realloc && (call.bytes() == 0 || call.block % 8 != 0) => None,
        _ => Some(call),
    });
    Ok(call.map(|call| (call, after.strip_prefix(b")").unwrap_or(after))))
}

pub(super) fn is_a_call(line: &[u8]) -> bool {
    // A comment or a string in another kind of file may quote such a line.
    let before_the_call = line.split(|&byte| byte == b'(').next().unwrap_or_default();
    let is_quoted = before_the_call.iter().any(|byte| b"#\"'=".contains(byte));
    !is_quoted
        && matches!(call_on(line), Ok(Some((_, after))) if result(after).is_some() || contains(after, UNFINISHED))
}

/// A result that can be no address is that of another function under the wrong name.
fn entry(call: PrintedCall, address: u64) -> Result<Entry, String> {
    let is_misnamed = call.role() == Role::Realloc && (1..LOWEST_ADDRESS).contains(&address);
    if is_misnamed { Ok(Entry::Nothing) } else { call.returning(address) }
}

impl Parser {
    fn begin(&mut self, call: PrintedCall, after: &[u8]) -> Result<Entry, String> {
        if self.unfinished.len() > MOST_THREADS {
            return Err(format!("more than {MOST_THREADS} threads live at once"));
        }
        let is_unfinished = contains(after, UNFINISHED);
        let outer = self.unfinished.insert(self.thread, is_unfinished.then_some(call)).flatten();
        match (call.role(), result(after)) {
            // A free counts from its start, since another thread may get the address before it returns.
            (Role::Free, _) if outer == Some(call) => Ok(Entry::Nothing),
            (Role::Free, _) => call.returning(0),
            (_, Some(address)) => entry(call, address?),
            (_, None) if is_unfinished || contains(after, b"<no") => Ok(Entry::Nothing),
            (_, None) => Err(Words(after).unexpected("`=` and the call's result")),
        }
    }

    /// `rest` is what follows `<...`.
    fn resume(&mut self, rest: &[u8]) -> Result<Entry, String> {
        // The name tells the malloc family from a function that it called, whatever the arguments are.
        let name = Words(rest).next().and_then(|name| name.split(|&byte| byte == b'@').next()).unwrap_or_default();
        if name != b"operator" && matches!(PrintedCall::parse(name, b"0,0,0"), Ok(None)) {
            return Ok(Entry::Nothing);
        }
        match self.unfinished.get_mut(&self.thread).and_then(Option::take).filter(|call| call.role() != Role::Free) {
            None => Ok(Entry::Nothing),
            Some(call) => {
                let address = memchr::memchr(b'=', rest).and_then(|equals| result(&rest[equals..]));
                entry(call, address.ok_or("expected `=` and the call's result")??)
            }
        }
    }
}

impl LineParser for Parser {
    const FORMAT: &str = "a log of ltrace";
    const MAX_LINE: usize = LONG_LINE;

    fn line(&mut self, Words(line): Words) -> Result<Entry, String> {
        self.thread = thread_of(line).unwrap_or(0);
        if let Some(child) = fork_result(line).filter(|_| self.thread != 0 && self.forked.len() < MOST_THREADS) {
            self.forked.insert(if child == 0 { self.thread } else { child });
        }
        if self.forked.contains(&self.thread) {
            return Ok(if is_a_call(line) { Entry::Odd(Oddity::OtherProcess) } else { Entry::Nothing });
        }
        let before_any_call = line.split(|&byte| byte == b'(').next().unwrap_or_default();
        if let Some(start) = memchr::memmem::find(before_any_call, b"<...") {
            return self.resume(&line[start + b"<...".len()..]);
        }
        if contains(before_any_call, b"+++") {
            return Ok(self.unfinished.remove(&self.thread).map_or(Entry::Nothing, |_| Entry::Exit));
        }
        match call_on(line) {
            Ok(Some((call, after))) => self.begin(call, after),
            // The program may print anything, such as `free(): invalid pointer`.
            Err(cause) if contains(before_any_call, b"->") => Err(cause),
            _ => Ok(Entry::Nothing),
        }
    }

    fn thread(&self) -> u32 {
        self.thread
    }
}

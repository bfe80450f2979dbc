//! Our own trace format: the magic, a version byte, and then a tag byte for each operation with its
//! numbers in LEB128. docs/workloads.md lists the tags. It holds no addresses and no contents.

use std::io::{self, BufRead, ErrorKind, Write};
use std::time::Duration;

use super::blocks::{MAX_OPERATIONS, Names};
use super::output::{Remarks, Sink, Times};
use crate::call::{Align, Function};
use crate::event::{Action, Event};
use crate::input::InputError;

pub(crate) const MAGIC: &[u8] = b"HQTRACE";
/// Version 2 adds the record of times, and changes nothing else.
const VERSION: u8 = 2;

const END: u8 = 0;
const THREAD: u8 = 1;
const MALLOC: u8 = 2;
const CALLOC: u8 = 3;
const ALIGNED: u8 = 4;
const REALLOC: u8 = 5;
const FREE: u8 = 6;
const EXIT: u8 = 7;
const TIMES: u8 = 8;

/// Takes events whose names come from `Names`.
pub(super) struct Writer<W> {
    out: W,
    thread: u32,
}

impl<W: Write> Writer<W> {
    pub(super) fn new(mut out: W) -> io::Result<Self> {
        out.write_all(&[MAGIC, &[VERSION]].concat()).and_then(|()| out.flush()).map(|()| Self { out, thread: 0 })
    }

    fn record(&mut self, tag: u8, numbers: &[u64]) -> io::Result<()> {
        self.out.write_all(&[tag])?;
        numbers.iter().try_for_each(|&number| leb128::write::unsigned(&mut self.out, number).map(drop))
    }

    pub(super) fn write(&mut self, Event { thread, name, action }: Event) -> io::Result<()> {
        if std::mem::replace(&mut self.thread, thread) != thread {
            self.record(THREAD, &[thread.into()])?;
        }
        let (size, align) = (action.size().unwrap_or(0), action.align());
        match action.function() {
            Some(Function::MALLOC) if align == Align::NATURAL => self.record(MALLOC, &[size]),
            Some(Function::MALLOC) => self.record(ALIGNED, &[align.bytes() as u64, size]),
            Some(Function::CALLOC) => self.record(CALLOC, &[size]),
            Some(Function::REALLOC) => self.record(REALLOC, &[name.into(), size]),
            Some(Function::FREE) => self.record(FREE, &[name.into()]),
            None if action == Action::Exit => self.record(EXIT, &[]),
            _ => Err(ErrorKind::InvalidInput.into()),
        }
    }

    pub(super) fn finish(mut self, times: Option<Times>) -> io::Result<()> {
        if let Some(Times { program, allocator }) = times {
            self.record(TIMES, &[program, allocator].map(|time| time.as_micros() as u64))?;
        }
        self.record(END, &[]).and_then(|()| self.out.flush())
    }
}

/// Why the reading stops.
enum Stop {
    End,
    CutShort,
    Wrong(String),
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        if error.kind() == ErrorKind::UnexpectedEof { Self::CutShort } else { Self::Wrong(error.to_string()) }
    }
}

struct Reader<R> {
    input: R,
    names: Names,
    thread: u32,
    times: Option<Times>,
}

impl<R: BufRead> Reader<R> {
    fn byte(&mut self) -> Result<u8, Stop> {
        let mut byte = [0];
        self.input.read_exact(&mut byte)?;
        Ok(byte[0])
    }

    fn number(&mut self) -> Result<u64, Stop> {
        leb128::read::unsigned(&mut self.input).map_err(|error| match error {
            leb128::read::Error::IoError(error) => error.into(),
            leb128::read::Error::Overflow => Stop::Wrong("a number is too large".to_owned()),
        })
    }

    fn live_name(&mut self) -> Result<u32, Stop> {
        let name = u32::try_from(self.number()?).ok().filter(|&name| self.names.is_live(name));
        name.ok_or_else(|| Stop::Wrong("it names a block that is not live".to_owned()))
    }

    fn event(&mut self) -> Result<Event, Stop> {
        let mut tag = self.byte()?;
        if tag == TIMES {
            let program = Duration::from_micros(self.number()?);
            self.times = Some(Times { program, allocator: Duration::from_micros(self.number()?) });
            tag = self.byte()?;
        }
        if tag == THREAD {
            self.thread =
                self.number()?.try_into().map_err(|_| Stop::Wrong("a thread's number is too large".to_owned()))?;
            tag = self.byte()?;
        }
        let (name, action) = match tag {
            MALLOC => (None, Action::malloc(self.number()?)),
            CALLOC => (None, Action::calloc(self.number()?)),
            ALIGNED => {
                let align = Align::new(self.number()?)
                    .ok_or_else(|| Stop::Wrong("an alignment is not a power of two".to_owned()))?;
                (None, Action::malloc_aligned(self.number()?, align))
            }
            REALLOC => (Some(self.live_name()?), Action::realloc(self.number()?)),
            FREE => (Some(self.live_name().inspect(|&name| self.names.give(name))?), Action::FREE),
            EXIT => (Some(0), Action::Exit),
            END if self.input.fill_buf()?.is_empty() => return Err(Stop::End),
            _ => return Err(Stop::Wrong(format!("the tag {tag} does not belong here"))),
        };
        Ok(Event {
            thread: self.thread,
            name: name.map_or_else(|| self.names.take().map_err(Stop::Wrong), Ok)?,
            action,
        })
    }
}

pub(super) fn read(mut input: impl BufRead, mut sink: impl Sink) -> Result<Remarks, InputError> {
    let mut header = [0; MAGIC.len() + 1];
    input.read_exact(&mut header).map_err(|_| InputError::new("the trace is cut short in its header"))?;
    let version = header[MAGIC.len()];
    if !(1..=VERSION).contains(&version) {
        return Err(InputError::new(format!(
            "the trace is in format {version}, and this release reads formats 1 to {VERSION}; upgrade Heapquake"
        )));
    }
    let mut reader = Reader { input, names: Names::default(), thread: 0, times: None };
    for number in 1..=MAX_OPERATIONS + 1 {
        match reader.event().and_then(|event| sink(event).map_err(Stop::Wrong)) {
            Ok(()) => {}
            Err(Stop::End) => return Ok(Remarks { notes: Vec::new(), times: reader.times }),
            Err(Stop::CutShort) => {
                let note = format!("the trace is cut short after {} operations, which are all used", number - 1);
                return Ok(Remarks { notes: vec![note], times: None });
            }
            Err(Stop::Wrong(cause)) => return Err(InputError::new(format!("operation {number}: {cause}"))),
        }
    }
    Err(InputError::new(format!("the trace is longer than the limit of {MAX_OPERATIONS} operations")))
}

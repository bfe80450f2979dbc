//! Opening gzip, zstd and zip, and naming the binary files that cannot be read.

use std::cell::Cell;
use std::io::{self, BufRead, BufReader, Cursor, Read};

use flate2::bufread::MultiGzDecoder;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};
use zip::ZipArchive;

use crate::input::{InputError, names};

/// Before and after a file is unpacked.
const MAX_BYTES: u64 = 4 << 30;
const TOO_LARGE: &str = "the file is larger than the limit of 4 GiB";
/// A zip archive has its index at the end, so all of it is read into memory.
const MAX_ZIP_BYTES: u64 = 1 << 30;
/// Past this many bytes, a file may be only so many times as large as its archive. Real traces are far below that.
const ALWAYS_UNPACKED: u64 = 256 << 20;
const MAX_EXPANSION: u64 = 250;
/// How many archives may lie inside each other.
const MAX_DEPTH: usize = 3;
/// A file is told by this many bytes at its start.
const HEAD: u64 = 1 << 20;

/// A file's first bytes, and the whole file from its start.
pub(super) struct Peeked<'r> {
    pub(super) head: Vec<u8>,
    pub(super) input: Box<dyn BufRead + 'r>,
}

/// Has `check` look at the number of bytes read so far, and fails with what that says.
struct Counted<R, C> {
    inner: R,
    count: u64,
    check: C,
}

impl<R: Read, C: Fn(u64) -> Result<(), &'static str>> Read for Counted<R, C> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.inner.read(buffer)?;
        self.count += len as u64;
        (self.check)(self.count).map(|()| len).map_err(io::Error::other)
    }
}

pub(super) fn peek<'r>(input: impl Read + 'r) -> Result<Peeked<'r>, InputError> {
    let mut input =
        Counted { inner: input, count: 0, check: |count| if count > MAX_BYTES { Err(TOO_LARGE) } else { Ok(()) } };
    let mut head = Vec::new();
    input.by_ref().take(HEAD).read_to_end(&mut head).map_err(InputError::new)?;
    let input = Box::new(BufReader::with_capacity(1 << 16, Cursor::new(head.clone()).chain(input)));
    Ok(Peeked { head, input })
}

/// Reads every frame of a zstd file. The crate's own stream ends after the first.
struct ZstdFrames<R> {
    input: R,
    decoder: FrameDecoder,
    is_in_a_frame: bool,
}

fn damaged(cause: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("the zstd data is damaged or cut short ({cause})"))
}

impl<R: BufRead> ZstdFrames<R> {
    fn start_frame(&mut self) -> io::Result<()> {
        match self.decoder.reset(&mut self.input) {
            Ok(()) => self.is_in_a_frame = true,
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame { length, .. })) => {
                io::copy(&mut self.input.by_ref().take(length.into()), &mut io::sink())?;
            }
            Err(error) => return Err(damaged(error)),
        }
        Ok(())
    }

    fn end_frame(&mut self) -> io::Result<()> {
        self.is_in_a_frame = false;
        let stated = self.decoder.get_checksum_from_data();
        if stated.is_some() && stated != self.decoder.get_calculated_checksum() {
            return Err(damaged("its checksum is wrong"));
        }
        Ok(())
    }
}

impl<R: BufRead> Read for ZstdFrames<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if !self.is_in_a_frame {
                if self.input.fill_buf()?.is_empty() {
                    return Ok(0);
                }
                self.start_frame()?;
            } else if self.decoder.can_collect() > 0 {
                return self.decoder.read(buffer);
            } else if self.decoder.is_finished() {
                self.end_frame()?;
            } else {
                self.decoder.decode_blocks(&mut self.input, BlockDecodingStrategy::UptoBlocks(1)).map_err(damaged)?;
            }
        }
    }
}

type Zip = ZipArchive<Cursor<Vec<u8>>>;

/// The archive, and the index of the one file in it.
fn open_zip(input: impl Read) -> Result<(Zip, usize), InputError> {
    let mut bytes = Vec::new();
    input.take(MAX_ZIP_BYTES + 1).read_to_end(&mut bytes).map_err(InputError::new)?;
    if bytes.len() as u64 > MAX_ZIP_BYTES {
        return Err(InputError::new("the zip archive is larger than the limit of 1 GiB; unpack it first"));
    }
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(unreadable_zip)?;
    let mut files = Vec::new();
    for index in 0..archive.len() {
        let entry = archive.by_index_raw(index).map_err(unreadable_zip)?;
        let name = String::from_utf8_lossy(entry.name_raw()).into_owned();
        // macOS adds these to every archive that it makes.
        if !entry.is_dir() && !name.starts_with("__MACOSX/") && !name.ends_with(".DS_Store") {
            files.push((index, name, entry.size()));
        }
    }
    match &files[..] {
        [] => Err(InputError::new("the zip archive holds no file")),
        [(_, _, size)] if *size > MAX_BYTES => Err(InputError::new(TOO_LARGE)),
        [(index, ..)] => Ok((archive, *index)),
        [(_, first, _), (_, second, _), ..] => Err(InputError::new(format!(
            "the zip archive holds {} files, `{}` and `{}` among them; unpack the one that you want",
            files.len(),
            names::excerpt(first),
            names::excerpt(second)
        ))),
    }
}

fn unreadable_zip(error: zip::result::ZipError) -> InputError {
    InputError::new(format!("the zip archive cannot be read: {error}"))
}

/// Calls `then` on what `input` holds once it is unpacked.
pub(super) fn unpacked<T>(
    input: &mut dyn Read,
    then: impl FnOnce(Peeked) -> Result<T, InputError>,
) -> Result<T, InputError> {
    let packed_bytes = Cell::new(0);
    let note_packed = |count| {
        packed_bytes.set(count);
        Ok(())
    };
    let check_unpacked = |count: u64| match count > ALWAYS_UNPACKED.max(MAX_EXPANSION * packed_bytes.get()) {
        true => Err("the archive is past the limit of 250 times its own size; if it is a trace, unpack it first"),
        false => Ok(()),
    };
    unpack(&mut Counted { inner: input, count: 0, check: note_packed }, 0, |file| {
        then(peek(Counted { inner: file.input, count: 0, check: check_unpacked })?)
    })
}

fn unpack<T>(
    input: &mut dyn Read,
    depth: usize,
    then: impl FnOnce(Peeked) -> Result<T, InputError>,
) -> Result<T, InputError> {
    if depth > MAX_DEPTH {
        return Err(InputError::new(format!("more than {MAX_DEPTH} archives lie inside each other")));
    }
    let Peeked { head, input } = peek(input)?;
    match head[..] {
        [0x1f, 0x8b, ..] => unpack(&mut MultiGzDecoder::new(input), depth + 1, then),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            unpack(&mut ZstdFrames { input, decoder: FrameDecoder::new(), is_in_a_frame: false }, depth + 1, then)
        }
        [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => {
            let (mut archive, index) = open_zip(input)?;
            unpack(&mut archive.by_index(index).map_err(unreadable_zip)?, depth + 1, then)
        }
        _ => then(Peeked { head, input }),
    }
}

/// What a file is, if its magic number is one that people may bring by mistake.
pub(super) fn foreign_kind(head: &[u8]) -> Option<&'static str> {
    const KINDS: [(usize, &[u8], &str); 11] = [
        (0, b"\xfd7zXZ\0", "packed with xz; unpack it first"),
        (4, b"1AY&SY", "packed with bzip2; unpack it first"),
        (0, b"\x04\x22\x4d\x18", "packed with lz4; unpack it first"),
        (0, b"7z\xbc\xaf\x27\x1c", "a 7z archive; unpack it first"),
        (257, b"ustar\0", "a tar archive; unpack it first"),
        (257, b"ustar  \0", "a tar archive; unpack it first"),
        (0, b"PERFILE2", "a recording of perf"),
        (0, b"SQLite format 3\0", "an SQLite database"),
        (0, b"%PDF-", "a PDF document"),
        (0, b"\x89PNG", "a PNG image"),
        (0, b"\xff\xd8\xff", "a JPEG image"),
    ];
    let has_magic = |offset: usize, magic: &[u8]| head.get(offset..).is_some_and(|rest| rest.starts_with(magic));
    KINDS.into_iter().find(|&(offset, magic, _)| has_magic(offset, magic)).map(|(.., kind)| kind)
}

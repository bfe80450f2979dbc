//! heaptrack's data, raw or interpreted. It has no threads, and a realloc is a free and a malloc.

use super::blocks::Oddity;
use super::entry::Entry;
use super::lines::{LONG_LINE, LineParser};
use super::words::Words;

const MOST_SITES: usize = 20_000_000;
const NEWEST_VERSION: u64 = 3;

/// A size and a call stack. The interpreted form names these, and not the blocks.
struct Site {
    size: u64,
    live: u32,
}

#[derive(Default)]
pub(super) struct Parser {
    sites: Vec<Site>,
    /// The program's command line is written as it is, so it may go on over lines that hold anything.
    is_in_the_command: bool,
}

/// An address for a site's block. Which of its blocks a free is about is not known, so it is the newest.
fn address(index: u64, block: u32) -> u64 {
    (index + 1) << 36 | u64::from(block) << 4
}

impl LineParser for Parser {
    const FORMAT: &str = "heaptrack's data";
    const MAX_LINE: usize = LONG_LINE;

    #[inline]
    fn line(&mut self, words: Words) -> Result<Entry, String> {
        let whole = Words(words.0);
        let entry = self.record(words);
        let letter = Words(whole.0).next().unwrap_or_default();
        // The command ends at the first line that reads as one of the records which follow it.
        let ends_the_command = entry.is_ok() && matches!(letter, b"I" | b"+" | b"a");
        self.is_in_the_command = letter == b"X" || (self.is_in_the_command && !ends_the_command);
        if self.is_in_the_command { Ok(Entry::Nothing) } else { entry }
    }
}

impl Parser {
    fn site(&mut self, index: u64) -> Result<&mut Site, String> {
        let site = usize::try_from(index).ok().and_then(|index| self.sites.get_mut(index));
        site.ok_or_else(|| format!("no `a` line has defined the allocation {index:x}"))
    }

    #[inline]
    fn record(&mut self, mut words: Words) -> Result<Entry, String> {
        let whole = Words(words.0);
        match words.next().unwrap_or_default() {
            b"+" => {
                let first = words.hex("an index or a size")?;
                if !words.is_empty() || self.sites.is_empty() {
                    words.hex("a call stack")?;
                    return Ok(Entry::malloc(words.hex("a pointer")?, first));
                }
                let site = self.site(first)?;
                site.live += 1;
                Ok(Entry::malloc(address(first, site.live), site.size))
            }
            b"-" if self.sites.is_empty() => Ok(Entry::Free { address: words.hex("a pointer")? }),
            b"-" => {
                let index = words.hex("an index")?;
                let site = self.site(index)?;
                if site.live == 0 {
                    return Ok(Entry::Odd(Oddity::UnknownFree));
                }
                site.live -= 1;
                Ok(Entry::Free { address: address(index, site.live + 1) })
            }
            b"a" if self.sites.len() == MOST_SITES => Err(format!("there are more than {MOST_SITES} `a` lines")),
            b"a" => {
                self.sites.push(Site { size: words.hex("a size")?, live: 0 });
                Ok(Entry::Nothing)
            }
            b"v" => {
                words.hex("heaptrack's version")?;
                match if words.is_empty() { 0 } else { words.hex("the format's version")? } {
                    ..=NEWEST_VERSION => Ok(Entry::Nothing),
                    newer => Err(format!("its format {newer} is newer than {NEWEST_VERSION}, the last that is known")),
                }
            }
            // The other letters stand for stacks, names, times and memory.
            [letter] if letter.is_ascii_alphabetic() => Ok(Entry::Nothing),
            _ => Err(whole.unexpected("one letter, `+` or `-`")),
        }
    }
}

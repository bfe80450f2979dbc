//! Source lines and inlined functions, from a file's debugging information.

/// A function's name, and a file and a line in it.
pub(super) type Frame = (String, Option<(String, u32)>);

pub(super) struct Lines(Option<addr2line::Loader>);

impl Lines {
    pub(super) fn of(path: &str) -> Self {
        Self(addr2line::Loader::new(path).ok())
    }

    /// The functions that `address` lies in, the innermost first.
    pub(super) fn at(&self, address: u64) -> Vec<Frame> {
        let mut frames = Vec::new();
        if let Some(Ok(mut found)) = self.0.as_ref().map(|loader| loader.find_frames(address)) {
            while let Ok(Some(frame)) = found.next() {
                let name = frame.function.and_then(|function| Some(shortened(&function.demangle().ok()?)));
                let place = frame.location.and_then(|place| Some((place.file?.to_owned(), place.line?)));
                frames.push((name.unwrap_or_default(), place));
            }
        }
        frames
    }
}

pub(super) fn demangled(name: &str) -> String {
    shortened(&addr2line::demangle_auto(name.into(), None))
}

/// A long name without its template arguments and parameters, which can run to thousands of letters.
fn shortened(name: &str) -> String {
    const LONGEST: usize = 100;
    if name.len() <= LONGEST || name.starts_with('<') {
        return name.to_owned();
    }
    let mut short = String::new();
    let mut depth = 0usize;
    for letter in name.chars() {
        match letter {
            '<' | '(' => depth += 1,
            '>' | ')' => depth = depth.saturating_sub(1),
            _ if depth == 0 => short.push(letter),
            _ => {}
        }
    }
    short
}

#[cfg(test)]
mod tests {
    use super::shortened;

    #[test]
    fn only_a_long_name_loses_its_arguments() {
        let arguments = "Config<Range<Pal> >, ".repeat(9);
        assert_eq!(shortened(&format!("sn::Heap<{arguments}>::refill<true>({arguments})")), "sn::Heap::refill");
        assert_eq!(shortened("operator new(unsigned long)"), "operator new(unsigned long)");
    }
}

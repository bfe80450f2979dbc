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
                let name = frame.function.and_then(|function| Some(function.demangle().ok()?.into_owned()));
                let place = frame.location.and_then(|place| Some((place.file?.to_owned(), place.line?)));
                frames.push((name.unwrap_or_default(), place));
            }
        }
        frames
    }
}

pub(super) fn demangled(name: &str) -> String {
    addr2line::demangle_auto(name.into(), None).into_owned()
}

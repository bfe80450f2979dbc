//! Workloads, from their names and files to their plans.

#[cfg(feature = "full")]
pub(crate) mod builtin;
#[cfg(feature = "full")]
pub(crate) mod description;
#[cfg(feature = "full")]
mod file;
#[cfg(feature = "full")]
pub(crate) mod fit;
pub(crate) mod linear;
pub(crate) mod profile;
mod recipe;
#[cfg(all(test, feature = "full"))]
mod released_tests;
pub(crate) mod script;
pub(crate) mod sequence;
#[cfg(feature = "full")]
pub(crate) mod setting;
#[cfg(feature = "full")]
mod shipped;
#[cfg(feature = "full")]
pub(crate) mod trace;
#[cfg(feature = "full")]
mod unpack;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

#[cfg(feature = "full")]
use file::Contents;
use profile::Profile;
pub(crate) use recipe::{DEFAULT_HEAP_SIZE, Recipe, Shape};
use script::Script;
use sequence::Sequence;
#[cfg(feature = "full")]
use setting::Document;
#[cfg(feature = "full")]
use trace::{Remarks, Times, TraceFormat};

use crate::input::{InputError, names};

pub(crate) const MAX_OPS: u64 = 1_000_000_000_000_000;

/// What the threads do: a profile, a script or a trace.
#[derive(Clone)]
pub struct Workload {
    name: String,
    /// What to type to get it again.
    argument: String,
    description: String,
    notes: Vec<String>,
    #[cfg(feature = "full")]
    recording: Option<Recording>,
    /// The TOML of a profile, and the keys that a sweep has changed in it.
    profile_text: Option<Arc<str>>,
    parameters: BTreeMap<String, String>,
    script: Option<Arc<Script>>,
    /// A script that only `step` can play, such as one that frees a block twice, loads but makes no plan.
    recipe: Result<Recipe, InputError>,
}

/// What is known of the program that a trace was made of.
#[cfg(feature = "full")]
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Recording {
    /// Only our own recorder measures them.
    pub times: Option<Times>,
}

/// `None` for a built-in workload, and for one that was written and not recorded.
#[cfg(feature = "full")]
pub fn recording(workload: &Workload) -> Option<Recording> {
    workload.recording.filter(|_| shipped::find(&workload.argument).is_none())
}

/// The bytes of the built-in workload or the file called `name_or_path`.
#[cfg(feature = "full")]
fn open(name_or_path: &str) -> Result<Box<dyn Read>, InputError> {
    if let Some(built_in) = shipped::find(name_or_path) {
        return Ok(Box::new(built_in.bytes));
    }
    let path = Path::new(name_or_path);
    match File::open(path) {
        Ok(file) => Ok(Box::new(file)),
        Err(error) if name_or_path.contains(['/', '.']) || path.exists() => {
            Err(InputError::new(error).in_file(name_or_path))
        }
        Err(_) => Err(InputError::new(names::unknown("workload", name_or_path, shipped::names()))),
    }
}

impl Workload {
    /// A built-in workload by name, or the file at that path, whose format is told by its contents.
    #[cfg(feature = "full")]
    pub fn load(name_or_path: &str) -> Result<Self, InputError> {
        let built_in = shipped::find(name_or_path);
        let stem = Path::new(name_or_path.trim_end_matches(".gz").trim_end_matches(".zst"))
            .file_stem()
            .unwrap_or_default()
            .to_string_lossy();
        let name = built_in.map_or_else(|| names::printable(&stem), |built_in| built_in.name.to_owned());
        let mut workload = Self::read(&name, open(name_or_path)?).map_err(|error| error.in_file(name_or_path))?;
        name_or_path.clone_into(&mut workload.argument);
        if let Some(description) = built_in.and_then(|built_in| built_in.description) {
            workload.description += description;
        }
        Ok(workload)
    }

    /// Reads the text of a profile, a script or a trace. `name` is used unless the text has its own.
    #[cfg(feature = "full")]
    pub fn from_text(name: &str, text: &str) -> Result<Self, InputError> {
        Self::read(name, text.as_bytes())
    }

    /// Like [`from_text`](Self::from_text), for anything that a file may hold.
    #[cfg(feature = "full")]
    pub fn read(name: &str, input: impl Read) -> Result<Self, InputError> {
        file::read(input, |contents| Self::of(name, contents))
    }

    #[cfg(feature = "full")]
    fn of(name: &str, contents: Contents) -> Result<Self, InputError> {
        let new = |recipe| Self {
            name: name.to_owned(),
            argument: name.to_owned(),
            description: String::new(),
            notes: Vec::new(),
            recording: None,
            profile_text: None,
            parameters: BTreeMap::new(),
            script: None,
            recipe,
        };
        let of_sequence = |sequence| Recipe::Sequence(Arc::new(sequence));
        Ok(match contents {
            Contents::Profile(text) => {
                let profile = Profile::parse(&text)?;
                let (name, description) =
                    (profile.name.as_deref().unwrap_or(name).to_owned(), profile.description.clone());
                Self { name, description, profile_text: Some(text.into()), ..new(Ok(Recipe::Profile(profile))) }
            }
            Contents::Script(text) => {
                let script = Script::parse(&text)?;
                let (description, recipe) = (script.description.clone(), Sequence::of_script(&script).map(of_sequence));
                Self { description, script: Some(Arc::new(script)), ..new(recipe) }
            }
            Contents::Trace(format, input) => {
                let (sequence, Remarks { notes, times }) = Sequence::of_trace(format, input)?;
                // The malloc lab's traces are for textbook heaps.
                let recording = (format != TraceFormat::MallocLab).then_some(Recording { times });
                Self { notes, recording, ..new(Ok(of_sequence(sequence))) }
            }
        })
    }

    /// The same profile with each of these keys set to its value.
    #[cfg(feature = "full")]
    pub(crate) fn with(&self, settings: &[(&str, &str)]) -> Result<Self, InputError> {
        let refuse = |settings: &[(&str, &str)], cause: &str| {
            let typed: Vec<_> = settings.iter().map(|(key, value)| names::excerpt(&format!("{key}={value}"))).collect();
            InputError::new(format!("cannot set {}: {cause}", typed.join(" and "))).in_file(&self.argument)
        };
        let text = self.profile_text.as_ref().ok_or_else(|| refuse(settings, "only a profile has keys"))?;
        let mut document = Document::parse(text).map_err(|cause| refuse(settings, &cause))?;
        for &(key, value) in settings {
            document.set(key, value).map_err(|cause| refuse(&[(key, value)], &cause))?;
        }
        // The error's line is one of the changed text, which no one has seen.
        let changed = Self::of(&self.name, Contents::Profile(document.text())).map_err(|error| {
            let has_a_path = settings.iter().any(|(key, _)| key.contains('.'));
            match document.names().join(", ") {
                names if has_a_path && !names.is_empty() => {
                    refuse(settings, &format!("{} (its groups and phases are {names})", error.cause()))
                }
                _ => refuse(settings, error.cause()),
            }
        })?;
        let parameters = settings.iter().map(|&(key, value)| (key.to_owned(), value.to_owned())).collect();
        Ok(Self { argument: self.argument.clone(), parameters, ..changed })
    }

    /// The keys of a profile, with these `options` of the command in place of its own.
    #[cfg(feature = "full")]
    pub(crate) fn profile_with(&self, options: &[(String, String)]) -> Option<serde_json::Value> {
        let mut document = Document::parse(self.profile_text.as_ref()?).ok()?;
        options.iter().try_for_each(|(key, value)| document.set(key, value)).ok()?;
        document.to_json()
    }

    pub(crate) fn parameters(&self) -> &BTreeMap<String, String> {
        &self.parameters
    }

    /// The name under which results are filed.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// A line on what it does. It may be empty.
    pub fn description(&self) -> &str {
        &self.description
    }

    /// What had to be passed over or guessed in a trace, with how often.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    pub(crate) fn argument(&self) -> &str {
        &self.argument
    }

    pub(crate) fn script(&self) -> Option<&Script> {
        self.script.as_deref()
    }

    /// What plans are made from.
    pub(crate) fn recipe(&self) -> Result<Recipe, InputError> {
        self.recipe.clone().map_err(|error| error.in_file(&self.argument))
    }
}

impl std::fmt::Debug for Workload {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_tuple("Workload").field(&self.name).finish()
    }
}

#[cfg(feature = "full")]
fn profile_is_no_trace() -> InputError {
    InputError::new("a profile has no operations of its own; this takes a trace")
}

/// Passes each operation of a trace or a script to `line` as a script's line, in the file's own
/// order, for as long as that returns `true`. Returns the trace's notes.
#[cfg(feature = "full")]
pub fn script_lines(name_or_path: &str, mut line: impl FnMut(&str) -> bool) -> Result<Vec<String>, InputError> {
    let mut is_wanted = true;
    let printed = file::read(open(name_or_path)?, |contents| match contents {
        Contents::Profile(_) => Err(profile_is_no_trace()),
        Contents::Script(text) => {
            for text in Script::parse(&text)?.to_string().lines() {
                if !line(text) {
                    break;
                }
            }
            Ok(Vec::new())
        }
        Contents::Trace(format, input) => format
            .read(input, |event| {
                is_wanted = line(&Script::default().line(event));
                if is_wanted { Ok(()) } else { Err(String::new()) }
            })
            .map(|remarks| remarks.notes),
    });
    if is_wanted { printed.map_err(|error| error.in_file(name_or_path)) } else { Ok(Vec::new()) }
}

/// A script, or the first `most_of_a_trace` operations of a trace as one.
#[cfg(feature = "full")]
pub(crate) fn load_script(name_or_path: &str, most_of_a_trace: usize) -> Result<Script, InputError> {
    let script = file::read(open(name_or_path)?, |contents| match contents {
        Contents::Profile(_) => Err(InputError::new("only a script or a trace can be stepped through, not a profile")),
        Contents::Script(text) => Script::parse(&text),
        Contents::Trace(format, input) => Script::of_trace(format, input, most_of_a_trace),
    });
    script.map_err(|error| error.in_file(name_or_path))
}

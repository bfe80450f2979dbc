//! Workloads, from their names and files to their plans.

pub(crate) mod builtin;
pub(crate) mod event;
pub(crate) mod linear;
pub(crate) mod profile;
mod recipe;
pub(crate) mod script;
pub(crate) mod sequence;

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use crate::input::text::read_text;
use crate::input::{InputError, names};
use profile::Profile;
pub(crate) use recipe::{DEFAULT_HEAP_SIZE, Recipe, Shape};
use script::Script;
use sequence::Sequence;

pub(crate) const MAX_OPS: u64 = 1_000_000_000_000_000;
const MAX_PROFILE_BYTES: u64 = 1 << 20;
const MAX_SCRIPT_BYTES: u64 = 256 << 20;

/// What the threads do: a profile, a script or a trace.
#[derive(Clone, Debug)]
pub struct Workload {
    name: String,
    /// What to type to get it again.
    argument: String,
    description: String,
    source: Arc<Source>,
}

#[derive(Debug)]
enum Source {
    Profile(Profile),
    /// `step` can play a script that makes no plan, such as one that frees a block twice on `ledger`.
    Script(Script, Result<Arc<Sequence>, InputError>),
}

impl Workload {
    /// A built-in workload by name, or the file at that path.
    pub fn load(name_or_path: &str) -> Result<Self, InputError> {
        if let Some(workload) = builtin::find(name_or_path) {
            return workload;
        }
        let path = Path::new(name_or_path);
        let file = File::open(path).map_err(|error| {
            if name_or_path.contains(['/', '.']) || path.exists() {
                InputError::new(error).in_file(path.display())
            } else {
                InputError::new(names::unknown("workload", name_or_path, builtin::names()))
            }
        })?;
        let stem = names::printable(&path.file_stem().unwrap_or_default().to_string_lossy());
        let workload = read_text(file, MAX_SCRIPT_BYTES).and_then(|text| Self::from_text(&stem, &text));
        Ok(Self { argument: name_or_path.to_owned(), ..workload.map_err(|error| error.in_file(path.display()))? })
    }

    /// Reads the text of a profile or script. `name` is used unless the text has its own.
    pub fn from_text(name: &str, text: &str) -> Result<Self, InputError> {
        let first =
            text.lines().map(|line| line.split('#').next().unwrap_or_default().trim()).find(|line| !line.is_empty());
        match first {
            None => Err(InputError::new("the file is empty")),
            Some(line) if line.starts_with(|first: char| first.is_ascii_digit()) || !line.contains(['=', '[']) => {
                Ok(Self::from_script(name, Script::parse(text)?))
            }
            Some(_) if text.len() as u64 > MAX_PROFILE_BYTES => Err(InputError::new("a profile is limited to 1 MiB")),
            Some(_) => Ok(Self::from_profile(name, Profile::parse(text)?)),
        }
    }

    pub(crate) fn from_script(name: &str, script: Script) -> Self {
        let (description, sequence) = (script.description.clone(), Sequence::of_script(&script).map(Arc::new));
        Self {
            name: name.to_owned(),
            argument: name.to_owned(),
            description,
            source: Arc::new(Source::Script(script, sequence)),
        }
    }

    pub(crate) fn from_profile(name: &str, profile: Profile) -> Self {
        Self {
            name: profile.name.as_deref().unwrap_or(name).to_owned(),
            argument: name.to_owned(),
            description: profile.description.clone(),
            source: Arc::new(Source::Profile(profile)),
        }
    }

    /// The name under which results are filed.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// A line on what it does. It may be empty.
    pub fn description(&self) -> &str {
        &self.description
    }

    pub(crate) fn argument(&self) -> &str {
        &self.argument
    }

    pub(crate) fn script(&self) -> Option<&Script> {
        if let Source::Script(script, _) = &*self.source { Some(script) } else { None }
    }

    /// What plans are made from.
    pub(crate) fn recipe(&self) -> Result<Recipe, InputError> {
        match &*self.source {
            Source::Profile(profile) => Ok(Recipe::Profile(profile.clone())),
            Source::Script(_, sequence) => {
                sequence.clone().map(Recipe::Sequence).map_err(|error| error.in_file(&self.argument))
            }
        }
    }
}

//! Workloads, from their names and files to their plans.

pub(crate) mod builtin;
pub(crate) mod profile;

use std::fs::File;
use std::hash::Hasher;
use std::path::Path;
use std::sync::Arc;

use crate::input::text::read_text;
use crate::input::units::show_size;
use crate::input::{InputError, names};
use crate::plan::Plan;
use profile::{Length, Profile};

pub(crate) const MAX_OPS: u64 = 1_000_000_000_000_000;
const MAX_PROFILE_BYTES: u64 = 1 << 20;
const DEFAULT_HEAP_SIZE: u64 = 256 << 20;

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
}

/// What the user's options change about a workload.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    pub(crate) threads: usize,
    pub(crate) seed: u64,
    pub(crate) length: Option<Length>,
    pub(crate) heap_size: u64,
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
        let workload = read_text(file, MAX_PROFILE_BYTES).and_then(|text| Self::from_text(&stem, &text));
        Ok(Self { argument: name_or_path.to_owned(), ..workload.map_err(|error| error.in_file(path.display()))? })
    }

    /// Reads the text of a profile or script. `name` is used unless the text has its own.
    pub fn from_text(name: &str, text: &str) -> Result<Self, InputError> {
        Ok(Self::from_profile(name, Profile::parse(text)?))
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

    pub(crate) fn profile(&self) -> Option<&Profile> {
        match &*self.source {
            Source::Profile(profile) => Some(profile),
        }
    }

    /// The thread counts to run with, given those that the user asked for.
    pub(crate) fn thread_counts(&self, asked: &[usize]) -> Vec<usize> {
        match &*self.source {
            Source::Profile(profile) if asked.is_empty() => vec![profile.threads],
            Source::Profile(_) => asked.to_vec(),
        }
    }

    /// The size of a bounded heap, unless the user sets one.
    pub(crate) fn heap_size(&self, threads: usize) -> u64 {
        let fitting = || self.live_bytes(threads, DEFAULT_HEAP_SIZE).saturating_mul(4).min(1 << 40).next_power_of_two();
        match self.profile() {
            Some(Profile { heap_size: Some(size), .. }) => *size,
            Some(profile) if profile.needs_bounded_heap() => DEFAULT_HEAP_SIZE,
            _ => fitting().max(DEFAULT_HEAP_SIZE),
        }
    }

    pub(crate) fn live_bytes(&self, threads: usize, heap_size: u64) -> u64 {
        match &*self.source {
            Source::Profile(profile) => profile.live_bytes(threads, heap_size),
        }
    }

    /// Refuses a workload that would take more memory than `limit`.
    pub(crate) fn ensure_fits(&self, shape: Shape, limit: u64) -> Result<(), InputError> {
        let plan = self.profile().map_or(0, |profile| profile.plan_bytes(shape.threads, shape.heap_size));
        let needed = plan.saturating_add(self.live_bytes(shape.threads, shape.heap_size));
        if needed <= limit {
            return Ok(());
        }
        let (needed, limit) = (show_size(needed), show_size(limit));
        let cause = format!(
            "its live blocks and plan need about {needed}, above the memory limit of {limit}; \
             lower `live` or the sizes, or raise --memory-limit"
        );
        Err(InputError::new(cause).in_file(&self.argument))
    }

    /// Equal for two cells only if they play the same plan on the same size of heap.
    pub(crate) fn fingerprint(&self, shape: Shape) -> String {
        let source = match &*self.source {
            Source::Profile(profile) => {
                format!("{:?}", Profile { name: None, description: String::new(), ..profile.clone() })
            }
        };
        let mut hasher = fnv::FnvHasher::default();
        hasher.write(format!("{source}{shape:?}").as_bytes());
        format!("{:016x}", hasher.finish())
    }

    pub(crate) fn plan(&self, shape: Shape) -> Plan {
        match &*self.source {
            Source::Profile(profile) => profile.plan(shape.threads, shape.seed, shape.length, shape.heap_size),
        }
    }
}

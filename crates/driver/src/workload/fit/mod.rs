//! Fitting a profile to a trace.

mod census;
mod histogram;
mod model;
mod survey;
mod text;

use std::path::Path;

use census::Census;
use model::Model;
use survey::Survey;

use super::description::{describe_profile, each_event};
use super::file;
use super::profile::Profile;
use crate::event::Event;
use crate::input::InputError;

/// The live sets are corrected until the peak is this close to the recording's, or this often.
const CLOSE_ENOUGH: f64 = 1.08;
const MOST_ATTEMPTS: usize = 4;

/// A profile, and how well it matches its trace.
#[non_exhaustive]
pub struct Fitted {
    /// The profile's text. It holds nothing of the trace but statistics.
    pub text: String,
    /// The peak of live bytes in the trace.
    pub recorded_peak: u64,
    /// The same in the profile, as `describe` finds it.
    pub fitted_peak: u64,
    /// What had to be passed over in the trace.
    pub notes: Vec<String>,
}

impl Fitted {
    /// The larger peak over the smaller.
    pub fn mismatch(&self) -> f64 {
        let ratio = self.fitted_peak.max(1) as f64 / self.recorded_peak.max(1) as f64;
        ratio.max(1.0 / ratio)
    }
}

/// Fits a profile to a trace or a script, given by its path or its built-in name.
pub fn fit(name_or_path: &str) -> Result<Fitted, InputError> {
    fit_to(name_or_path).map_err(|error| error.in_file(name_or_path))
}

fn fit_to(name_or_path: &str) -> Result<Fitted, InputError> {
    if std::fs::metadata(name_or_path).is_ok_and(|found| !found.is_file() && !found.is_dir()) {
        return Err(InputError::new("a trace is read twice for this, so it must be a file and not a pipe"));
    }
    let mut survey = Survey::default();
    let notes = read(name_or_path, |event| survey.add(event))?;
    let (calls, recorded_peak) = (survey.calls, survey.peak_bytes);
    if recorded_peak == 0 {
        return Err(InputError::new("there is no allocation in it"));
    }
    let mut census = Census::new(survey);
    read(name_or_path, |event| census.add(event))?;
    if census.calls != calls {
        return Err(InputError::new("the file changed while it was read"));
    }
    census.finish();

    let name = profile_name(name_or_path);
    let attempt = |scale: f64| {
        let text = text::profile(&name, &Model::new(&census, recorded_peak, scale), &census, recorded_peak);
        let cannot_fit = |error: InputError| InputError::new(format!("no profile fits it: {error}"));
        let fitted_peak = Profile::parse(&text).and_then(describe_profile).map_err(cannot_fit)?.peak_live_bytes;
        Ok::<_, InputError>(Fitted { text, recorded_peak, fitted_peak, notes: notes.clone() })
    };
    let mut best = attempt(1.0)?;
    let (mut scale, mut last_peak) = (1.0, best.fitted_peak);
    for _ in 1..MOST_ATTEMPTS {
        if best.mismatch() <= CLOSE_ENOUGH {
            break;
        }
        scale *= (recorded_peak as f64 / last_peak.max(1) as f64).clamp(0.5, 2.0);
        let next = attempt(scale)?;
        last_peak = next.fitted_peak;
        if next.mismatch() < best.mismatch() {
            best = next;
        }
    }
    Ok(best)
}

fn read(name_or_path: &str, add: impl FnMut(Event)) -> Result<Vec<String>, InputError> {
    file::read(super::open(name_or_path)?, |contents| Ok(each_event(contents, add)?.notes))
}

/// It differs from the trace's name, so that the two can be run side by side.
fn profile_name(name_or_path: &str) -> String {
    let file = Path::new(name_or_path).file_name().unwrap_or_default().to_string_lossy();
    let is_plain = |letter: &char| letter.is_alphanumeric() || "-_".contains(*letter);
    let stem: String = file.chars().take_while(|&letter| letter != '.').filter(is_plain).take(100).collect();
    if stem.is_empty() { "fitted".to_owned() } else { stem + "-fitted" }
}

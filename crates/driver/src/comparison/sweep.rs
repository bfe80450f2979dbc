//! Running a profile with every combination of some keys' values.

use crate::input::InputError;
use crate::input::names::{excerpt, same};
use crate::workload::{Recipe, Workload};

const MAX_POINTS: usize = 256;

/// The keys, each with its values, as they were typed.
#[derive(Clone, Debug, Default)]
pub(super) struct Sweep(pub(super) Vec<(String, Vec<String>)>);

impl Sweep {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn has(&self, key: &str) -> bool {
        self.0.iter().any(|(own, _)| same(own, key))
    }

    /// Whether it sets the threads of the profile or of one of its groups.
    pub(super) fn changes_threads(&self) -> bool {
        self.0.iter().any(|(key, _)| key.rsplit('.').next().is_some_and(|last| same(last, "threads")))
    }

    fn validate(&self) -> Result<(), String> {
        for (index, (key, values)) in self.0.iter().enumerate() {
            if values.is_empty() {
                return Err(format!("`{}` is given no value", excerpt(key)));
            }
            if self.0[..index].iter().any(|(earlier, _)| same(earlier, key)) {
                return Err(format!("`{}` is set twice; list its values once, with commas between them", excerpt(key)));
            }
        }
        match self.0.iter().map(|(_, values)| values.len()).fold(1, usize::saturating_mul) {
            ..=MAX_POINTS => Ok(()),
            count => Err(format!("the values make {count} combinations, and a sweep has at most {MAX_POINTS}")),
        }
    }

    /// The last key changes fastest.
    fn combinations(&self) -> Vec<Vec<(&str, &str)>> {
        let mut combinations = vec![Vec::new()];
        for (key, values) in &self.0 {
            let extended = |start: Vec<_>| values.iter().map(move |value| [&start[..], &[(&**key, &**value)]].concat());
            combinations = combinations.into_iter().flat_map(extended).collect();
        }
        combinations
    }

    /// `workload` with each combination of values.
    pub(super) fn points(&self, workload: &Workload) -> Result<Vec<Workload>, InputError> {
        if self.is_empty() {
            return Ok(vec![workload.clone()]);
        }
        self.validate().map_err(InputError::new)?;
        let combinations = self.combinations();
        let points = combinations.iter().map(|settings| workload.with(settings)).collect::<Result<Vec<_>, _>>()?;

        // A chart against a key that has no effect would be noise that looks like a finding.
        let profile = |point: &Workload| match point.recipe() {
            Ok(Recipe::Profile(profile)) => Some(profile),
            _ => None,
        };
        let profiles: Vec<_> = points.iter().map(profile).collect();
        let mut stride = points.len();
        for (key, values) in &self.0 {
            stride /= values.len();
            let with_first_value = || (0..points.len()).filter(|point| (point / stride).is_multiple_of(values.len()));
            let pairs = (0..values.len()).flat_map(|other| (0..other).map(move |one| (one, other)));
            for (one, other) in pairs {
                if with_first_value().all(|point| profiles[point + one * stride] == profiles[point + other * stride]) {
                    let [key, one, other] = [key, &values[one], &values[other]].map(|text| excerpt(text));
                    let cause = format!(
                        "{key}={one} and {key}={other} give the same profile. If its groups or phases set that key \
                         themselves, name one of them, as in NAME.{key} or phase.1.{key}"
                    );
                    return Err(InputError::new(cause).in_file(workload.argument()));
                }
            }
        }
        Ok(points)
    }
}

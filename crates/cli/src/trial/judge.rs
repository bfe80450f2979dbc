//! From the rounds' figures to intervals, and to a recommendation.

use heapquake_driver::Verdict;
use heapquake_driver::internal::{median, show_size, three_digits};

use super::result::{Figures, Ratio, Ratios, Row};
use crate::regression::interval::Sample;

/// A gain in time is worth a change from this ratio on.
const FASTER: f64 = 0.97;
/// A gain in memory is worth a change from this ratio on, if it is also of `NOTICEABLE_BYTES`.
const SMALLER: f64 = 0.9;
const NOTICEABLE_BYTES: u64 = 2 << 20;
/// An allocator is known to bring nothing once its time cannot be below this ratio.
const NO_GAIN: f64 = 0.95;
/// If a larger gain could be hidden, it is not said that switching makes no difference.
const TOO_NOISY: f64 = 0.2;
/// The chance of a false recommendation at one look. The chance is small because there is a look after every round.
const RISK: f64 = 0.004;
/// The chance that an interval in the table is wrong.
const SHOWN_RISK: f64 = 0.05;
/// The share of the rounds that is left out at each end, since a shared machine spoils some.
const TRIM: f64 = 0.15;
/// A margin is a logarithm. This limit keeps the ends of an interval finite.
const WIDEST_MARGIN: f64 = 10.0;

type Figure = fn(&Figures) -> f64;
const WALL: Figure = |figures| figures.wall_seconds;
const CPU: Figure = |figures| figures.cpu_seconds;
const FAULTS: Figure = |figures| figures.page_faults as f64;
const MEMORY: Figure = |figures| figures.peak_rss_bytes as f64;

/// The two runs of a round saw the same machine, so each is compared with the other.
fn ratio(rounds: &[Figures], base: &[Figures], figure: Figure, risk: f64) -> Option<Ratio> {
    let logs = rounds.iter().zip(base).map(|(one, other)| (figure(one) / figure(other)).ln());
    let sample = Sample::of(logs, TRIM)?;
    let margin = sample.margin(risk)?.min(WIDEST_MARGIN);
    Some(Ratio { ratio: sample.mean.exp(), low: (sample.mean - margin).exp(), high: (sample.mean + margin).exp() })
}

/// `base` is `None` for `system` itself.
pub(super) fn row(allocator: &str, failure: Option<&str>, rounds: &[Figures], base: Option<&[Figures]>) -> Row {
    let rounds = if failure.is_some() { &[] } else { rounds };
    let middle = |figure: Figure| median(rounds.iter().map(figure));
    let against = |figure| ratio(rounds, base?, figure, SHOWN_RISK);
    let (verdict, reason) = match failure {
        Some(failure) => (Verdict::Fail, Some(failure)),
        None if rounds.is_empty() => (Verdict::Skipped, Some("no round was finished")),
        None => (Verdict::Pass, None),
    };
    Row {
        allocator: allocator.to_owned(),
        verdict,
        reason: reason.map(str::to_owned),
        wall_seconds: middle(WALL),
        cpu_seconds: middle(CPU),
        page_faults: middle(FAULTS).map(|faults| faults as u64),
        peak_rss_bytes: middle(MEMORY).map(|bytes| bytes as u64),
        against_system: Ratios {
            wall: against(WALL),
            cpu: against(CPU),
            page_faults: against(FAULTS),
            peak_rss: against(MEMORY),
        },
        rounds: rounds.to_vec(),
    }
}

/// An allocator against `system`, with intervals wide enough to decide by.
struct Assessment<'r> {
    row: &'r Row,
    time: Ratio,
    memory: Ratio,
    memory_differs: bool,
}

impl<'r> Assessment<'r> {
    /// Assesses each allocator that has not failed. Returns `None` with too few rounds for an interval.
    fn of_all(rows: &'r [Row]) -> Option<Vec<Self>> {
        let (base, others) = rows.split_first()?;
        let risk = RISK / others.len() as f64;
        let assessment = |row: &'r Row| {
            Some(Self {
                row,
                time: ratio(&row.rounds, &base.rounds, WALL, risk)?,
                memory: ratio(&row.rounds, &base.rounds, MEMORY, risk)?,
                memory_differs: row.peak_rss_bytes?.abs_diff(base.peak_rss_bytes?) >= NOTICEABLE_BYTES,
            })
        };
        others.iter().filter(|row| row.verdict != Verdict::Fail).map(assessment).collect()
    }

    fn is_faster(&self) -> bool {
        self.time.ratio <= FASTER && self.time.high < 1.0
    }

    /// Whether the interval that the table shows would make it faster.
    fn looks_faster(&self) -> bool {
        self.row.against_system.wall.is_some_and(|shown| shown.ratio <= FASTER && shown.high < 1.0)
    }

    fn is_smaller(&self) -> bool {
        self.memory_differs && self.memory.ratio <= SMALLER && self.memory.high < 1.0
    }

    fn is_larger(&self) -> bool {
        self.memory_differs && self.memory.ratio >= 1.0 / SMALLER
    }

    fn seems_slower(&self) -> bool {
        self.time.ratio >= 1.0 / FASTER
    }

    fn is_settled(&self) -> bool {
        let is_precise = self.time.high < self.time.ratio.sqrt();
        (self.is_faster() && is_precise) || self.time.low > NO_GAIN
    }

    fn memory_in_words(&self, base: &Row) -> String {
        let [own, system] = [self.row, base].map(|row| show_size(row.peak_rss_bytes.unwrap_or(0)));
        format!("{}× the memory ({own} against {system})", three_digits(self.memory.ratio))
    }
}

/// Whether more rounds would change nothing.
pub(super) fn is_clear(rows: &[Row]) -> bool {
    Assessment::of_all(rows).is_some_and(|all| all.iter().all(Assessment::is_settled))
}

/// Among the fastest and those that cannot be told from it, the one that is not larger, if there is one.
fn best_of_the_faster<'s, 'r>(all: &'s [Assessment<'r>]) -> Option<&'s Assessment<'r>> {
    let mut faster: Vec<&Assessment> = all.iter().filter(|assessment| assessment.is_faster()).collect();
    faster.sort_by(|one, other| one.time.ratio.total_cmp(&other.time.ratio));
    let fastest = *faster.first()?;
    let ties = |other: &&Assessment| {
        let behind = ratio(&other.row.rounds, &fastest.row.rounds, WALL, SHOWN_RISK);
        behind.is_some_and(|behind| behind.low <= 1.0 && behind.ratio < 1.0 / NO_GAIN)
    };
    let is_smaller = |other: &&Assessment| fastest.is_larger() && other.memory.ratio <= SMALLER * fastest.memory.ratio;
    Some(faster.iter().copied().filter(ties).find(is_smaller).unwrap_or(fastest))
}

fn speed_in_words(assessment: &Assessment) -> String {
    let time = assessment.row.against_system.wall.unwrap_or(assessment.time);
    format!("{:.2}× as fast ({:.2} to {:.2})", 1.0 / time.ratio, 1.0 / time.high, 1.0 / time.low)
}

/// The allocator to recommend, if any, and the conclusion in sentences.
pub(super) fn advise(rows: &[Row]) -> (Option<String>, String) {
    let (Some(all), Some(base)) = (Assessment::of_all(rows), rows.first()) else {
        return (None, "There were too few rounds to recommend anything.".to_owned());
    };
    let recommend = |best: &Assessment, why: String| {
        (Some(best.row.allocator.clone()), format!("Use {}: {why}.", best.row.allocator))
    };
    if let Some(best) = best_of_the_faster(&all) {
        let (speed, memory) = (speed_in_words(best), best.memory_in_words(base));
        let why = if best.is_larger() {
            format!("the program runs {speed}. That is a trade of memory for speed, since it takes {memory}")
        } else {
            format!("the program runs {speed}, on {memory}")
        };
        return recommend(best, why);
    }
    let mut smaller: Vec<&Assessment> = all.iter().filter(|assessment| assessment.is_smaller()).collect();
    smaller.sort_by(|one, other| one.memory.ratio.total_cmp(&other.memory.ratio));
    if let Some(best) = smaller.iter().find(|assessment| !assessment.seems_slower()) {
        return recommend(
            best,
            format!("the program takes {}, and runs {}", best.memory_in_words(base), speed_in_words(best)),
        );
    }
    let most_gain = all
        .iter()
        .filter_map(|assessment| assessment.row.against_system.wall)
        .map(|time| 1.0 - time.low)
        .fold(0.0, f64::max);
    let mut advice = if all.is_empty() {
        format!("Keep {}: there is no other allocator that ran the program.", base.allocator)
    } else if most_gain <= 1.0 - NO_GAIN {
        format!("Keep {}: switching makes no difference, or makes the program slower.", base.allocator)
    } else if let Some(likely) = all.iter().find(|assessment| assessment.looks_faster()) {
        format!(
            "It is too noisy to tell: {} looks faster, at {}, but a recommendation needs a wider interval than the \
             table's, since it is judged again after every round. More rounds tell more.",
            likely.row.allocator,
            speed_in_words(likely)
        )
    } else if most_gain > TOO_NOISY {
        format!(
            "It is too noisy to tell: no allocator is surely better, but a gain of up to {:.0}% may be hidden. \
             More rounds or a quieter machine tell more.",
            100.0 * most_gain
        )
    } else {
        format!(
            "Keep {}: switching makes no difference that shows above the noise, which could hide a gain of up to \
             {:.0}%. A longer --duration or a quieter machine tells more.",
            base.allocator,
            100.0 * most_gain
        )
    };
    if let Some(smallest) = smaller.first() {
        let (name, memory) = (&smallest.row.allocator, smallest.memory_in_words(base));
        advice += &format!(
            " {name} trades speed for memory: the program takes {memory}, and runs {}.",
            speed_in_words(smallest)
        );
    }
    (None, advice)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Rows for `system` and then `a`, `b` and so on, each with its seconds and MiB. `noise` moves the times.
    fn rows(others: &[(f64, u64)], noise: f64) -> Vec<Row> {
        let rounds = |index: usize, (seconds, mebibytes): (f64, u64)| {
            let figures = |round: usize| {
                let wall_seconds = seconds * (1.0 + noise * ((round * (index + 2)) as f64 * 1.7).sin());
                Figures { wall_seconds, cpu_seconds: seconds, page_faults: 100, peak_rss_bytes: mebibytes << 20 }
            };
            (0..12).map(figures).collect::<Vec<_>>()
        };
        let base = rounds(0, (1.0, 100));
        let other = |(index, (name, &figures))| row(name, None, &rounds(index + 1, figures), Some(&base));
        [row("system", None, &base, None)]
            .into_iter()
            .chain(["a", "b"].into_iter().zip(others).enumerate().map(other))
            .collect()
    }

    #[track_caller]
    fn assert_advice(others: &[(f64, u64)], noise: f64, name: Option<&str>, words: &str) {
        let (recommendation, advice) = advise(&rows(others, noise));
        assert!(recommendation.as_deref() == name && advice.contains(words), "{advice}");
    }

    #[test]
    fn a_gain_is_recommended_and_a_trade_is_named() {
        assert_advice(&[(0.9, 100), (0.5, 101)], 0.01, Some("b"), "2.00× as fast");
        assert_advice(&[(0.5, 300)], 0.01, Some("a"), "trade of memory for speed");
        assert_advice(&[(0.5, 300), (0.502, 100)], 0.02, Some("b"), "on 1.00× the memory");
        assert_advice(&[(1.0, 50)], 0.01, Some("a"), "takes 0.50");
        assert_advice(&[(1.5, 50)], 0.01, None, "a trades speed for memory");
    }

    #[test]
    fn a_gain_that_the_table_shows_is_never_denied() {
        let advice: Vec<String> = (1..40)
            .map(|percent| rows(&[(0.9, 100)], f64::from(percent) / 100.0))
            .filter(|rows| rows[1].against_system.wall.unwrap().high < 1.0)
            .map(|rows| advise(&rows).1)
            .collect();
        assert!(advice.iter().all(|text| text.starts_with("Use a") || text.contains("a looks faster")), "{advice:?}");
        assert!(advice.iter().any(|text| text.contains("a looks faster")));
    }

    #[test]
    fn a_small_or_uncertain_gain_is_not() {
        assert_advice(&[(0.99, 99), (1.2, 100)], 0.001, None, "makes no difference, or");
        assert_advice(&[(0.9, 100)], 0.4, None, "too noisy to tell");
        assert!(is_clear(&rows(&[(1.0, 100), (0.5, 100)], 0.01)) && !is_clear(&rows(&[(0.9, 100)], 0.4)));
    }
}

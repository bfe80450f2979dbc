//! From the rows' intervals to a recommendation. Every claim in it states the interval on which it rests.

use heapquake_driver::internal::three_digits;
use heapquake_driver::{Estimator, Judgement, Ratio, Verdict};

use super::figure::Figure;
use super::result::{OutputMetric, Row};

/// A gain in the goal is worth a change from this share on.
const WORTHWHILE: f64 = 0.03;
/// A gain or a loss of up to this share may stay hidden where it is said that there is none.
const NEGLIGIBLE: f64 = 0.05;
/// If a larger gain could be hidden, `system` is not said to be worth keeping.
const TOO_NOISY: f64 = 0.2;
/// Where memory is not the goal, it matters from this share and these bytes on.
const MUCH_MEMORY: (f64, f64) = (0.1, 2.0 * 1024.0 * 1024.0);
/// Resident memory is counted in pages, by counters that can lag by this much.
const MEMORY_STEP: f64 = 256.0 * 1024.0;

/// The rows of a trial, and what they are judged by.
pub(super) struct Adviser<'a> {
    /// The first is `system`.
    pub(super) rows: &'a [Row],
    pub(super) metrics: &'a [OutputMetric],
    pub(super) goal: Figure<'a>,
    /// Whether less memory is a reason to switch too, if it costs nothing in the goal.
    pub(super) values_memory: bool,
}

fn cost(figure: Figure, row: &Row) -> Option<Ratio> {
    figure.in_row(row).1.map(|ratio| figure.cost(ratio))
}

fn by_cost(figure: Figure, one: &Row, other: &Row) -> std::cmp::Ordering {
    let [one, other] = [one, other].map(|row| cost(figure, row).map_or(f64::MAX, |cost| cost.ratio));
    one.total_cmp(&other)
}

fn interval(ratio: Ratio) -> String {
    match ratio.is_bounded() {
        true => format!("{:.2} to {:.2}", (100.0 * ratio.low).floor() / 100.0, (100.0 * ratio.high).ceil() / 100.0),
        false => "too few rounds for an interval".to_owned(),
    }
}

impl<'a> Adviser<'a> {
    /// The other allocators that ran the program, the best in the goal first.
    fn others(&self) -> Vec<&'a Row> {
        let mut others: Vec<&Row> = self.rows.iter().skip(1).filter(|row| row.verdict != Verdict::Fail).collect();
        others.sort_by(|one, other| by_cost(self.goal, one, other));
        others
    }

    /// The verdict on one figure of `row`, by the threshold that suits the figure's part in this trial.
    fn judge(&self, figure: Figure, row: &Row) -> Judgement {
        let (share, bytes) = if figure == self.goal { (WORTHWHILE, MEMORY_STEP) } else { MUCH_MEMORY };
        let threshold = if figure.is_memory() {
            let [own, system] = [row, &self.rows[0]].map(|row| figure.in_row(row).0.unwrap_or(0.0));
            share.max(bytes / own.min(system).max(1.0))
        } else if figure == self.goal {
            WORTHWHILE
        } else {
            NEGLIGIBLE
        };
        cost(figure, row).map_or(Judgement::TooNoisy, |cost| cost.judge(threshold))
    }

    fn is_smaller(&self, row: &Row) -> bool {
        self.values_memory && self.judge(Figure::PeakMemory, row) == Judgement::Better
    }

    /// Whether a loss in the goal is ruled out, and none shows in what the client printed.
    fn costs_nothing(&self, row: &Row) -> bool {
        cost(self.goal, row).is_some_and(|cost| cost.high <= 1.0 + NEGLIGIBLE)
            && self.metrics.iter().all(|metric| self.judge(Figure::Output(metric), row) != Judgement::Worse)
    }

    /// Whether more rounds would change nothing.
    pub(super) fn is_clear(&self) -> bool {
        let is_settled = |row: &Row| {
            let Some(cost) = cost(self.goal, row) else { return false };
            // The first interval to exclude no change tends to overstate the gain, so half of that must be sure.
            let is_a_gain = self.judge(self.goal, row) == Judgement::Better && cost.high < cost.ratio.sqrt();
            let cost_is_known = cost.high <= 1.0 + NEGLIGIBLE || cost.low > 1.0;
            is_a_gain || (cost.low > 1.0 - NEGLIGIBLE && (cost_is_known || !self.is_smaller(row)))
        };
        self.others().into_iter().all(is_settled)
    }

    /// The best of those that surely gain. If it takes much more memory, a smaller one that ties with it is preferred.
    fn best_in_the_goal(&self) -> Option<&'a Row> {
        let mut better = self.others().into_iter().filter(|row| self.judge(self.goal, row) == Judgement::Better);
        let best = better.next()?;
        let is_as_good_and_smaller = |row: &&Row| {
            let against_best =
                |figure: Figure| Some(figure.cost(figure.estimate(Estimator::new(), &best.rounds, &row.rounds)?));
            against_best(self.goal).is_some_and(|cost| cost.low <= 1.0 && cost.ratio <= 1.0 + NEGLIGIBLE)
                && against_best(Figure::PeakMemory).is_some_and(|cost| cost.judge(MUCH_MEMORY.0) == Judgement::Better)
        };
        let is_large = self.judge(Figure::PeakMemory, best) == Judgement::Worse;
        Some(better.filter(|_| is_large).find(is_as_good_and_smaller).unwrap_or(best))
    }

    /// One figure of `row` against `system`, as a clause.
    fn claim(&self, figure: Figure, row: &Row) -> Option<String> {
        let (own, ratio) = figure.in_row(row);
        if figure == Figure::Wall {
            let speed = ratio?.inverse();
            return Some(format!("the program runs {:.2}× as fast ({})", speed.ratio, interval(speed)));
        }
        let [own, system] = [own?, figure.in_row(&self.rows[0]).0?].map(|value| figure.show(value));
        let (title, times, interval) = (figure.title(), three_digits(ratio?.ratio), interval(ratio?));
        Some(format!("{title} is {times}× that under system ({interval}; {own} against {system})"))
    }

    /// The sentences on `row`, which is recommended for its gain in `reason`. They name every cost that shows, and
    /// always say what becomes of the time and the memory.
    fn recommend(&self, row: &Row, reason: Figure) -> (Option<String>, String) {
        let mut advice = format!("Use {}: {}.", row.allocator, self.claim(reason, row).unwrap_or_default());
        let usual = [Figure::Wall, Figure::PeakMemory, Figure::KeptMemory].into_iter();
        let figures = usual.chain(self.metrics.iter().map(Figure::Output)).filter(|&figure| figure != reason);
        let judged: Vec<(Figure, Judgement)> = figures.map(|figure| (figure, self.judge(figure, row))).collect();
        let mut add = |opening: &str, is_wanted: &dyn Fn(Figure, Judgement) -> bool| {
            let wanted = judged.iter().filter(|&&(figure, verdict)| is_wanted(figure, verdict));
            let claims: Vec<String> = wanted.filter_map(|&(figure, _)| self.claim(figure, row)).collect();
            if !claims.is_empty() {
                advice += &format!(" {opening} {}.", claims.join(", and "));
            }
        };
        let is_always_stated = |figure: Figure| [self.goal, Figure::Wall, Figure::PeakMemory].contains(&figure);
        add("That is a trade, since", &|_, verdict| verdict == Judgement::Worse);
        let is_open = |figure: Figure, verdict| verdict == Judgement::TooNoisy && figure != self.goal;
        add("A cost is not ruled out, since", &is_open);
        add("Besides,", &|figure, verdict| {
            verdict != Judgement::Worse && !is_open(figure, verdict) && is_always_stated(figure)
        });
        (Some(row.allocator.clone()), advice)
    }

    /// Why nothing is recommended, with the allocator that could gain the most.
    fn keep(&self, others: &[&Row]) -> String {
        let system = &self.rows[0].allocator;
        let gain = |row: &Row| cost(self.goal, row).map_or(1.0, |cost| 1.0 - cost.low);
        let Some(row) = others.iter().copied().max_by(|one, other| gain(one).total_cmp(&gain(other))) else {
            return format!("Keep {system}: there is no other allocator that ran the program.");
        };
        let title = self.goal.title();
        let claim = format!("Under {}, {}.", row.allocator, self.claim(self.goal, row).unwrap_or_default());
        if gain(row) <= NEGLIGIBLE {
            format!("Keep {system}: switching makes no difference to {title}, or makes it worse. {claim}")
        } else if gain(row) <= TOO_NOISY {
            format!(
                "Keep {system}: no gain in {title} shows above the noise, which could hide one of up to {:.0}%. {claim} \
                 A longer --duration or a quieter machine tells more.",
                (100.0 * gain(row)).ceil()
            )
        } else {
            format!(
                "It is too noisy to tell: no allocator is surely better in {title}. {claim} More rounds or a quieter \
                 machine tell more."
            )
        }
    }

    /// The allocator to recommend, if any, and the conclusion in sentences.
    pub(super) fn advise(&self) -> (Option<String>, String) {
        if self.rows.first().is_none_or(|system| system.rounds.len() < 2) {
            return (None, "There were too few rounds to recommend anything.".to_owned());
        }
        if let Some(best) = self.best_in_the_goal() {
            return self.recommend(best, self.goal);
        }
        let others = self.others();
        let mut smaller: Vec<&Row> = others.iter().copied().filter(|row| self.is_smaller(row)).collect();
        smaller.sort_by(|one, other| by_cost(Figure::PeakMemory, one, other));
        if let Some(best) = smaller.iter().find(|row| self.costs_nothing(row)) {
            return self.recommend(best, Figure::PeakMemory);
        }
        let mut advice = self.keep(&others);
        if let Some(row) = smaller.first() {
            let mut figures = [self.goal].into_iter().chain(self.metrics.iter().map(Figure::Output));
            let loss = figures.find(|&figure| self.judge(figure, row) == Judgement::Worse);
            let trades = if loss.is_some() { "trades" } else { "may trade" };
            let [memory, speed] = [Figure::PeakMemory, loss.unwrap_or(self.goal)]
                .map(|figure| self.claim(figure, row).unwrap_or_default());
            advice += &format!(" {} {trades} speed for memory: {memory}, and {speed}.", row.allocator);
        }
        (None, advice)
    }
}

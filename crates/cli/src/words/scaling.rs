//! One workload at several thread counts, as one table.

use heapquake_driver::{Run, Verdict};

use super::contention::waiting;
use super::figures::{FIGURE_TITLES, Figure, figures, percent};
use super::names::thread_counts;
use super::notes::notes;
use super::overall::Table;
use crate::ranking::grouped_runs;

/// The columns that follow the throughputs. They are for one thread count.
const AT_THE_FOCUS: [&str; 6] = ["p50", "p99", "p99.9", "max", "peak RSS", "even"];

pub(crate) struct Scaling<'r> {
    /// The cells at each thread count, from the fewest threads to the most.
    pub(crate) groups: Vec<Vec<&'r Run>>,
    /// The index of the group whose tail and memory are shown.
    focus: usize,
}

impl<'r> Scaling<'r> {
    /// `runs` are the cells of one workload. It is `None` unless they have several thread counts.
    pub(crate) fn new(runs: &[&'r Run]) -> Option<Self> {
        let mut groups = grouped_runs(runs.iter().copied(), |run| run.threads);
        groups.sort_by_key(|group| group[0].threads);
        // With more threads than cores, the tail is mostly the wait for a core.
        let has_figures = |group: &Vec<&Run>| group.iter().any(|run| run.ops_per_second.is_some());
        let on_their_own_cores = groups.iter().rposition(|group| has_figures(group) && !group[0].oversubscribed);
        let focus = on_their_own_cores.or(groups.iter().position(has_figures))?;
        (groups.len() > 1).then_some(Self { groups, focus })
    }

    pub(crate) fn focus(&self) -> &[&'r Run] {
        &self.groups[self.focus]
    }

    /// As in "ops per second at 1, 2 and 4 threads, then the tail and memory at 2 threads".
    pub(crate) fn caption(&self) -> String {
        let all = thread_counts(self.groups.iter().map(|group| group[0]));
        format!("ops per second at {all}, then the tail and memory at {}", thread_counts([self.focus()[0]]))
    }

    /// A column of throughputs for each group, and then those of the focus.
    pub(crate) fn table(&self) -> Table<'r> {
        let counts = self.groups.iter().map(|group| group[0].threads.to_string());
        let titles = ["allocator".to_owned()]
            .into_iter()
            .chain(counts)
            .chain(AT_THE_FOCUS.map(str::to_owned))
            .chain(["waiting".to_owned()]);
        let allocators = grouped_runs(self.groups.iter().flatten().copied(), |run| &run.allocator);
        let row = |allocator: &'r str| {
            let throughputs = self.groups.iter().flat_map(|group| columns(allocator, group, &["ops/s"]));
            let waiting = self.focus().iter().find(|run| run.allocator == allocator).and_then(|run| run.waiting_share);
            let at_the_focus = columns(allocator, self.focus(), &AT_THE_FOCUS);
            (allocator, throughputs.chain(at_the_focus).chain([Figure::new(waiting, percent)]).collect())
        };
        Table { titles: titles.collect(), rows: allocators.iter().map(|runs| row(&runs[0].allocator)).collect() }
    }

    /// Each note of any group once, with the thread counts that it is for.
    pub(crate) fn notes(&self) -> Vec<String> {
        let mut all: Vec<(String, Vec<&Run>)> = Vec::new();
        for group in &self.groups {
            let skipped = group
                .iter()
                .filter_map(|run| Some(format!("{} was skipped: {}.", run.allocator, run.reason.as_ref()?)));
            let crowded =
                group[0].oversubscribed.then(|| "Threads outnumber cores, so waiting for one is included.".to_owned());
            // The table has a column for waiting.
            let own = notes(group).into_iter().filter(|note| Some(note) != waiting(group).as_ref());
            for note in crowded.into_iter().chain(own).chain(skipped) {
                match all.iter_mut().find(|(known, _)| *known == note) {
                    Some((_, cells)) => cells.push(group[0]),
                    None => all.push((note, vec![group[0]])),
                }
            }
        }
        all.into_iter().map(|(note, cells)| format!("At {}: {note}", thread_counts(cells))).collect()
    }
}

/// The entries of `allocator` under those of the full table's titles that are `wanted`.
fn columns(allocator: &str, group: &[&Run], wanted: &[&str]) -> Vec<Figure> {
    let run = group.iter().find(|run| run.allocator == allocator);
    let Some(run) = run.filter(|run| run.verdict == Verdict::Pass) else {
        let has_failed = run.is_some_and(|run| run.verdict == Verdict::Fail);
        let word = |&title| if has_failed && title == "ops/s" { "FAIL" } else { "-" };
        return wanted.iter().map(|title| word(title).to_owned().into()).collect();
    };
    let all = FIGURE_TITLES[1..].iter().zip(figures(run, group));
    all.filter(|(title, _)| wanted.contains(title)).map(|(_, figure)| figure).collect()
}

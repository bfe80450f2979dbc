//! All that a check does to one allocator: it shares the time and the cores among the scenarios, and
//! among the faults that have to be explained.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::acceptance::Acceptance;
use super::batch::{Batch, Origin, TrialResult};
use super::findings::{Findings, Place, narrowest_acceptance};
use super::guidance::{CoverageGuidance, coverage};
use super::options::Check;
use super::scenario::Survey;
use super::table::Table;
use super::test_case::TestCase;
use super::trial::Trial;
use crate::allocator::Allocator;
use crate::cell::NOTHING_SERVED;
use crate::engine::ordered::Source;
use crate::event::Hook;
use crate::fault::{Fault, FaultKind};
use crate::host::{Host, Known, Suppressions};
use crate::results::{Coverage, Run, Verdict};
use crate::settings::{Group, Progress, Settings};
use crate::shrink::{Explained, without_a_script};
use crate::system::link::Failure;
use crate::system::tasks::Tasks;

/// Once it has a fault to report, a check ends when it has found no other for this long.
const TIME_FOR_ANOTHER_FAULT: Duration = Duration::from_secs(10);
/// A check searches for at least this long before it ends for want of new faults, since races take the longest to find.
const LEAST_SEARCH: Duration = Duration::from_secs(30);
/// After its first fault, a check has at most this many times the time for shrinking one.
const SHRINKING_TIMES: u32 = 4;
/// Once one hang is known, no trial waits longer than this for another.
const KNOWN_HANG_TIMEOUT: Duration = Duration::from_secs(1);

/// A fault that has been met, and not yet explained.
#[derive(Clone)]
struct PendingFault {
    fault: Fault,
    place: Place,
    /// What is left of the batch, from the trial that met it. It is empty for a fault that no trial met.
    rest: Batch,
    suppressions: Suppressions,
    revision: usize,
    is_announced: bool,
}

enum Work {
    Trials { batch: Batch, suppressions: Suppressions, revision: usize },
    Explaining(Box<PendingFault>),
}

#[derive(Serialize, Deserialize)]
enum Done {
    Trials(Vec<TrialResult>),
    Explained(Box<Explained>),
}

pub(super) struct Campaign<'c, 'a> {
    check: &'c Check,
    allocator: &'c Allocator<'a>,
    known: &'c Known,
    tell: &'c mut dyn FnMut(Progress),
    survey: Survey,
    table: Table<'c>,
    findings: Findings,
    guidance: CoverageGuidance,
    tasks: Tasks<'c, Work, Done>,
    queue: VecDeque<Batch>,
    unexplained: VecDeque<PendingFault>,
    rounds: u64,
    started: Instant,
    /// When the first and the latest fault that fail the check were met.
    faults_met: Option<(Instant, Instant)>,
    is_cut_short: bool,
}

impl<'c, 'a> Campaign<'c, 'a> {
    pub(super) fn new(
        check: &'c Check,
        allocator: &'c Allocator<'a>,
        known: &'c Known,
        groups: &'c [Group],
        tell: &'c mut dyn FnMut(Progress),
    ) -> Self {
        Self {
            check,
            allocator,
            known,
            tell,
            survey: Survey::new(check.duration),
            table: Table::new(check, allocator.name(), groups),
            findings: Findings::new(check.suppressions.clone(), check.allowed.clone()),
            guidance: CoverageGuidance::new(check.settings.seed),
            tasks: Tasks::new(allocator.isolation(check.settings.isolation())),
            queue: VecDeque::new(),
            unexplained: VecDeque::new(),
            rounds: 0,
            started: Instant::now(),
            faults_met: None,
            is_cut_short: false,
        }
    }

    fn host(&self) -> Host<'_, 'a> {
        let (allocator, known) = (self.allocator, self.known);
        Host {
            allocator,
            settings: &self.check.settings,
            known,
            suppressions: &self.findings.suppressions,
            watch: None,
        }
    }

    pub(super) fn run(mut self) -> (Vec<Run>, Option<Coverage>) {
        self.survey_the_allocator();
        while self.step(true) {}
        if self.is_cut_short && !self.check.settings.isolation().interrupted() {
            for cell in
                self.table.cells.iter_mut().filter(|cell| !cell.is_closed && cell.run.verdict == Verdict::Skipped)
            {
                if cell.run.reason.is_none() {
                    cell.run.reason = Some("the check ended before it came to this".to_owned());
                }
            }
        }
        let code = self.known.reached.borrow().as_ref().and_then(|reached| {
            Some(coverage(self.allocator.name(), self.host().code().ok()?, reached))
                .filter(|coverage| coverage.reached > 0)
        });
        (self.table.finish(self.findings.all), code)
    }

    /// Finds out here what every task needs to know, so that none has to.
    fn survey_the_allocator(&mut self) {
        if let Err(Failure::Fault(fault)) = self.host().bounds(self.check.settings.usual_heap_size()) {
            self.host().assume_no_bounds();
            let place = Place { cell: 0, threads: 1, seed: self.check.settings.seed };
            self.meet(fault, place, Batch { cell: 0, cases: Vec::new() }, self.findings.suppressions.clone(), 0);
            while self.step(false) {}
        }
        if self.is_cut_short {
            return;
        }
        if self.check.is_arena.is_none() && self.is_plainly_an_arena() {
            self.findings.suppressions.is_arena = true;
        }
        let hasty = Settings {
            timeout: self.check.settings.timeout.min(3 * KNOWN_HANG_TIMEOUT),
            ..self.check.settings.clone()
        };
        let host = Host {
            watch: None,
            allocator: self.allocator,
            settings: &hasty,
            known: self.known,
            suppressions: &self.findings.suppressions,
        };
        if host.code().is_ok() {
            self.known.reached.replace(Some(Default::default()));
        }
        self.survey.try_loading(host);
        self.known.works_when_opened.set(self.survey.can_be_loaded);
        self.table.close_unmet(&host, &self.survey, self.check.is_whole());
        if host.bounds(self.check.settings.usual_heap_size()).is_ok_and(|bounds| bounds.largest == 0) {
            self.table.stop_all(NOTHING_SERVED);
        }
    }

    /// Whether the allocator never reuses a block, and has another way to give its memory back.
    fn is_plainly_an_arena(&self) -> bool {
        let (host, capabilities) = (self.host(), &self.allocator.capabilities);
        let has_a_reset = capabilities.hooks.contains(&Hook::Reset);
        (has_a_reset || capabilities.realigns) && host.never_reuses() && (has_a_reset || host.frees_when_dropped())
    }

    /// The share of the time or of the seeds that is spent.
    fn spent(&self) -> f64 {
        match self.check.seeds {
            Some(seeds) => (self.rounds.saturating_sub(1) * self.check.settings.shard.1 as u64) as f64 / seeds as f64,
            None => self.started.elapsed().div_duration_f64(self.check.duration),
        }
    }

    fn is_time_up(&self) -> bool {
        let Some((_, latest)) = self.faults_met else { return self.check.seeds.is_none() && self.spent() >= 1.0 };
        let has_dried_up = latest.elapsed() > TIME_FOR_ANOTHER_FAULT && self.started.elapsed() > LEAST_SEARCH;
        // Explaining faults has taken some of the time that was meant for the search.
        self.check.seeds.is_none() && (self.spent() >= 1.25 || has_dried_up)
    }

    /// The time that is left for faults, once there is one.
    fn time_for_faults(&self) -> Duration {
        let allowance = SHRINKING_TIMES * self.check.shrink_time.max(Duration::from_secs(15));
        let first_fault = self.faults_met.filter(|_| self.check.seeds.is_none());
        first_fault.map_or(allowance, |(first, _)| allowance.saturating_sub(first.elapsed()))
    }

    /// Keeps every core at work, and takes in one result. Returns whether there is more to do.
    fn step(&mut self, plays_rounds: bool) -> bool {
        self.is_cut_short |= self.check.settings.isolation().interrupted() || self.time_for_faults().is_zero();
        // The first round is always finished.
        let is_cut_short = self.is_cut_short;
        let is_time_up = self.is_time_up();
        let is_wanted =
            |batch: &Batch| !is_cut_short && (!is_time_up || batch.cases.iter().all(|case| case.round == 0));
        self.queue.retain(is_wanted);
        self.tasks.retain(|work| if let Work::Trials { batch, .. } = work { is_wanted(batch) } else { true });

        while self.tasks.keys().count() < self.check.workers() && self.start_work(plays_rounds) {}
        let Some(work) = self.tasks.keys().next() else { return false };
        let cell = match work {
            Work::Trials { batch, .. } => batch.cell,
            Work::Explaining(met) => met.place.cell,
        };
        let on = &format!("{} on {}", self.allocator.name(), self.table.cells[cell].origin.name());
        let done = self.spent().min(1.0);
        (self.tell)(Progress::Working { done, on });
        match self.tasks.poll() {
            Some((Work::Trials { batch, suppressions, revision }, Ok(Done::Trials(all)))) => {
                self.take_in(batch, all, suppressions, revision)
            }
            Some((Work::Explaining(met), Ok(Done::Explained(explained)))) => self.conclude(*met, *explained),
            Some((Work::Explaining(met), _)) => {
                let explained = without_a_script(&self.host(), met.fault.clone(), "the search for one was stopped");
                self.conclude(*met, explained);
            }
            Some((Work::Trials { batch, .. }, Err(failure @ (Failure::Unable(_) | Failure::SystemRefused(_))))) => {
                self.give_up(batch.cell, failure)
            }
            Some(_) | None => {}
        }
        true
    }

    /// Starts to explain a fault, or else to play a batch. Returns whether there was any such work.
    fn start_work(&mut self, plays_rounds: bool) -> bool {
        // Faults that look alike are explained one at a time, since the first may explain the rest.
        let is_like = |met: &PendingFault, other: &PendingFault| {
            met.fault.kind.is_like(other.fault.kind) && met.fault.evidence.rule == other.fault.evidence.rule
        };
        let must_wait = |met: &PendingFault| {
            self.tasks.keys().any(|work| matches!(work, Work::Explaining(other) if is_like(met, other)))
        };
        if let Some(met) =
            self.unexplained.iter().position(|met| !must_wait(met)).and_then(|place| self.unexplained.remove(place))
        {
            self.explain(met);
            return true;
        }
        if self.queue.is_empty() && plays_rounds {
            self.queue_a_round();
        }
        let is_free = |batch: &Batch| !self.has_an_open_fault(batch.cell);
        let Some(batch) = self.queue.iter().position(is_free).and_then(|place| self.queue.remove(place)) else {
            return false;
        };
        if !self.table.cells[batch.cell].is_closed {
            let suppressions = self.findings.suppressions.clone();
            let revision = self.findings.revision;
            let origin = self.table.cells[batch.cell].origin;
            let own = batch.clone();
            let work = Work::Trials { batch, suppressions: suppressions.clone(), revision };
            self.start_task(work, suppressions, move |host, survey| Done::Trials(own.run(origin, host, survey)));
        }
        true
    }

    fn has_an_open_fault(&self, cell: usize) -> bool {
        let explaining =
            self.tasks.keys().filter_map(|work| if let Work::Explaining(met) = work { Some(&**met) } else { None });
        explaining.chain(&self.unexplained).any(|met| met.place.cell == cell)
    }

    fn start_task(&mut self, work: Work, suppressions: Suppressions, task: impl Fn(Host, &Survey) -> Done + 'c) {
        let allocator = self.allocator;
        let known = self.known;
        let survey = self.survey.clone();
        let mut settings = self.check.settings.clone();
        if self.findings.has_hang() {
            settings.timeout = settings.timeout.min(KNOWN_HANG_TIMEOUT);
        }
        self.tasks.start(work, move || {
            task(Host { allocator, settings: &settings, known, suppressions: &suppressions, watch: None }, &survey)
        });
    }

    fn queue_a_round(&mut self) {
        let (shard, shards) = self.check.settings.shard;
        let offset = shard as u64 + self.rounds * shards as u64;
        let nothing_applies =
            self.table.cells.iter().all(|cell| cell.is_closed || cell.run.verdict == Verdict::Skipped);
        let is_over = self.rounds > 0 && (self.is_time_up() || nothing_applies);
        if !is_over && !self.is_cut_short && offset < self.check.seeds.unwrap_or(u64::MAX) {
            let seed = self.check.settings.seed.wrapping_add(offset);
            let guidance = self.check.is_guided.then_some(&mut self.guidance);
            self.queue.extend(self.table.round(self.rounds, seed, self.survey.effort, guidance));
            self.rounds += 1;
        }
    }

    fn take_in(&mut self, batch: Batch, all: Vec<TrialResult>, suppressions: Suppressions, revision: usize) {
        for tried in &all {
            self.table.count(batch.cell, tried);
            if let Some(reached) = self.known.reached.borrow_mut().as_mut() {
                // Another task may have reached the same code meanwhile.
                let new: Vec<u32> =
                    tried.newly_reached.iter().copied().filter(|&offset| reached.insert(offset)).collect();
                if !new.is_empty() {
                    self.guidance.keep(batch.cell, &batch.cases[tried.case], new);
                }
            }
        }
        let Some(last) = all.last() else { return };
        match last.failure.clone() {
            Some(Failure::Fault(fault)) => {
                let place = Place { cell: batch.cell, threads: last.threads, seed: batch.cases[last.case].seed };
                self.meet(fault, place, batch.rest(last), suppressions, revision);
            }
            Some(failure @ Failure::SystemRefused(_)) => self.give_up(batch.cell, failure),
            _ => {}
        }
    }

    /// Ends the check when the system keeps a plan from running. The other plans must not pass for a whole check.
    fn give_up(&mut self, cell: usize, failure: Failure) {
        self.table.cells[cell].is_closed = true;
        self.table.cells[cell].run.add_failure(failure, String::new());
        self.is_cut_short = true;
    }

    fn meet(&mut self, fault: Fault, place: Place, rest: Batch, suppressions: Suppressions, revision: usize) {
        if !self.findings.may_allow(fault.kind) {
            self.note_failure();
        }
        self.unexplained.push_back(PendingFault { fault, place, rest, suppressions, revision, is_announced: false });
    }

    fn note_failure(&mut self) {
        if self.faults_met.is_none() {
            self.faults_met = Some((Instant::now(), Instant::now()));
        }
        self.is_cut_short |= self.check.stops_at_a_fault;
    }

    fn announce(&mut self, place: Place, fault: &Fault) {
        let fault = Fault { evidence: Default::default(), shrunk: None, ..fault.clone() };
        (self.tell)(Progress::Found(&self.table.failing_run(place, fault)));
    }

    /// True if glibc itself may have called a faulty function that the check now avoids, so this failure may be a side
    /// effect.
    fn may_be_an_effect(&self, met: &PendingFault) -> bool {
        let is_spared_now = self.findings.suppressions.affect_glibc_itself() && !met.suppressions.affect_glibc_itself();
        is_spared_now && met.fault.kind.is_damage() && met.place.threads > 1
    }

    fn explain(&mut self, mut met: PendingFault) {
        let has_failed = self.findings.all.iter().any(|finding| !finding.is_allowed);
        // What has been stepped around since the trial began may be what it met.
        let was_stepped_around = match met.fault.evidence.rule {
            Some(rule) if !self.findings.suppressions.waived.enforces(rule) => true,
            _ => self.findings.suppressions.triggers != met.suppressions.triggers,
        };
        if (was_stepped_around && met.revision < self.findings.revision) || self.may_be_an_effect(&met) {
            return self.queue.push_front(met.rest);
        } else if self.check.stops_at_a_fault && has_failed {
            return;
        }
        let may_be_known = self.findings.may_explain(&met.fault) || self.findings.may_allow(met.fault.kind);
        if !may_be_known {
            self.announce(met.place, &met.fault);
            met.is_announced = true;
        }
        let share = if may_be_known { 5 } else { 1 };
        let time = (self.check.shrink_time / share).min(self.time_for_faults());
        if self.time_for_faults().is_zero() {
            let explained =
                without_a_script(&self.host(), met.fault.clone(), "the time for shrinking was spent on other faults");
            return self.conclude(met, explained);
        }
        let origin = self.table.cells[met.place.cell].origin;
        let fault = met.fault.clone();
        let case = met.rest.cases.first().cloned();
        let suppressions = met.suppressions.clone();
        self.start_task(Work::Explaining(Box::new(met)), suppressions, move |host, survey| {
            let trial = case
                .as_ref()
                .and_then(|case: &TestCase| origin.trials(host, survey, case).into_iter().nth(case.first_trial));
            let survey_trial =
                Trial::Ordered { source: Source::Script(Vec::new()), heap_size: host.settings.usual_heap_size() };
            host.known.reached.take();
            Done::Explained(Box::new(trial.unwrap_or(survey_trial).explain(host, fault.clone(), time)))
        });
    }

    fn conclude(&mut self, met: PendingFault, mut explained: Explained) {
        if self.may_be_an_effect(&met) && !self.is_cut_short {
            self.note_absorbed(&met, "a fault that the C library's own calls met");
            return self.queue.push_front(met.rest);
        }
        explained.fault.command = Some(self.command(met.place));
        let largest =
            self.host().bounds(self.check.settings.usual_heap_size()).map_or(u64::MAX, |bounds| bounds.largest);
        let is_waste = matches!(explained.fault.kind, FaultKind::LostCapacity | FaultKind::UnboundedGrowth);
        let acceptance = if is_waste && self.host().never_reuses() {
            explained.fault.message += "; it used no freed block again, as if it were an arena";
            Acceptance::Arena
        } else {
            narrowest_acceptance(&explained, &met.fault, largest)
        };
        let is_from_rust = self.allocator.capabilities.call_site.is_some();
        explained.fault.accept = Some(if is_from_rust { acceptance.as_a_method() } else { acceptance.as_an_option() });
        let fault = explained.fault.clone();
        let consequence = self.findings.add(explained, &met.fault, met.place);
        if consequence.is_new && !consequence.is_allowed {
            self.note_failure();
            if let Some((_, latest)) = &mut self.faults_met {
                *latest = Instant::now();
            }
            if !met.is_announced {
                self.announce(met.place, &fault);
            }
        }
        if consequence.kind != met.fault.kind {
            self.note_absorbed(&met, &format!("the same bug as the `{}`", consequence.kind));
        }
        self.is_cut_short |= self.findings.has_unavoidable_damage();
        if consequence.is_avoided {
            self.queue.push_front(met.rest);
        } else if consequence.is_allowed {
            // Every other seed would meet it again.
            let cell = &mut self.table.cells[met.place.cell];
            cell.is_closed = true;
            if cell.run.verdict == Verdict::Skipped {
                cell.run.skip(format!("it cannot get past a fault that is allowed: {}", consequence.kind));
            }
        } else {
            self.table
                .stop(met.place.cell, format!("it was stopped by a fault that is reported: {}", consequence.kind));
        }
    }

    /// A fault that was announced must not leave the report without a word.
    fn note_absorbed(&mut self, met: &PendingFault, cause: &str) {
        let warning = format!("the `{}` that was found here is taken to come of {cause}", met.fault.kind);
        let warnings = &mut self.table.cells[met.place.cell].run.warnings;
        if met.is_announced && !warnings.contains(&warning) {
            warnings.push(warning);
        }
    }

    fn command(&self, place: Place) -> String {
        let settings = &self.check.settings;
        let allocator = self.allocator.name();
        let selection = match self.table.cells[place.cell].origin {
            Origin::Scenario(scenario) => {
                format!("{} {}", scenario.name, settings.arguments(None, allocator, &settings.threads, place.seed))
            }
            Origin::BuiltIn(group) | Origin::Named(group, _) => {
                let threads = if settings.allows_threads() { group.shape.threads } else { 1 };
                settings.arguments(Some(&group.workload), allocator, &[threads], place.seed)
            }
        };
        format!("heapquake check {selection}{}", self.check.promise_options())
    }
}

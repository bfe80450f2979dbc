//! A profile's tables, and which of them inherits from which.

use super::fields::{Field, Fields, Read, Scope};
use super::population;
use crate::input::names;
use crate::plan::MAX_THREADS;

/// The top level and each group take these, with the keys of a population.
const KEYS: [&str; 15] = [
    "name",
    "description",
    "threads",
    "ops",
    "duration",
    "rate",
    "weight",
    "heap_size",
    "roles",
    "turnover",
    "touch",
    "writes",
    "idle",
    "lifetimes",
    "phase",
];
/// Each phase takes these, with the keys of a population.
const PHASE_KEYS: [&str; 5] = ["name", "ops", "duration", "rate", "lifetimes"];

const MAX_PHASES: usize = 64;
const MAX_GROUPS: usize = 64;
const MAX_NAME: usize = 200;

pub(super) fn top_keys() -> Vec<&'static str> {
    [&KEYS[..], &population::KEYS, &["group"]].concat()
}

pub(super) struct Document<'t> {
    pub(super) top: Fields<'t>,
    /// The tables of `[[phase]]`. There may be none, even if the groups have phases.
    pub(super) phases: Vec<Fields<'t>>,
    /// There is at least one.
    pub(super) groups: Vec<GroupTables<'t>>,
    /// One for each `[[group]]`.
    pub(super) names: Vec<&'t str>,
    /// `None` if no table lists phases.
    pub(super) listed_phases: Option<usize>,
}

#[derive(Default)]
pub(super) struct GroupTables<'t> {
    /// `None` for the one group of a profile that names none.
    pub(super) own: Option<Fields<'t>>,
    /// None, or one for each phase.
    pub(super) phases: Vec<Fields<'t>>,
}

pub(super) fn name(field: Field<'_>) -> Read<&str> {
    let name = field.word()?.trim();
    if name.is_empty() || name.chars().count() > MAX_NAME || name.contains(char::is_control) {
        return Err(field.error(format!("expected 1 to {MAX_NAME} characters on one line")));
    }
    Ok(name)
}

fn list_of_phases<'t>(parent: Fields<'t>, further_key: &str) -> Read<Vec<Fields<'t>>> {
    let keys = [&PHASE_KEYS[..], &population::KEYS, &[further_key]].concat();
    Ok(parent.optional("phase", |list| list.tables(&keys, MAX_PHASES))?.unwrap_or_default())
}

impl<'t> Document<'t> {
    pub(super) fn new(top: Fields<'t>) -> Read<Self> {
        let phases = list_of_phases(top, "groups")?;
        let listed_phases = Some(phases.len()).filter(|&count| count > 0);
        let mut document = Self { top, phases, groups: Vec::new(), names: Vec::new(), listed_phases };
        let group_keys = [&KEYS[..], &population::KEYS].concat();
        match top.optional("group", |list| list.tables(&group_keys, MAX_GROUPS))? {
            Some(tables) => tables.into_iter().try_for_each(|table| document.add_group(table))?,
            None => document.groups.push(GroupTables::default()),
        }
        Ok(document)
    }

    fn add_group(&mut self, own: Fields<'t>) -> Read<()> {
        let field = own.required("name")?;
        let name = name(field)?;
        if self.names.iter().any(|other| names::same(other, name)) {
            return Err(field.error(format!("two groups are called `{name}`")));
        }
        let phases = list_of_phases(own, "weight")?;
        if let Some(list) = own.get("phase") {
            let expected = *self.listed_phases.get_or_insert(phases.len());
            if phases.len() != expected {
                return Err(list.error(format!("the profile has {expected} phases, and this group {}", phases.len())));
            }
        }
        self.names.push(name);
        self.groups.push(GroupTables { own: Some(own), phases });
        Ok(())
    }

    pub(super) fn phase_count(&self) -> usize {
        self.listed_phases.unwrap_or(1)
    }

    pub(super) fn threads(&self, group: usize) -> Read<usize> {
        let stated = self.group_scope(group).optional("threads", |threads| threads.count(1, MAX_THREADS as u64))?;
        Ok(stated.unwrap_or(1) as usize)
    }

    /// Every table about one phase: the top level's and the groups'.
    pub(super) fn phase_tables(&self, phase: usize) -> impl Iterator<Item = Fields<'t>> {
        let of_groups = self.groups.iter().filter_map(move |group| group.phases.get(phase));
        self.phases.get(phase).into_iter().chain(of_groups).copied()
    }

    /// Whether each group works in this phase.
    pub(super) fn working(&self, phase: usize) -> Read<Vec<bool>> {
        let Some(list) = self.phases.get(phase).and_then(|table| table.get("groups")) else {
            return Ok(vec![true; self.groups.len()]);
        };
        let choices: Vec<(&str, usize)> = self.names.iter().copied().zip(0..).collect();
        let listed =
            list.list(|item| names::choose("group", item.word()?.trim(), &choices).map_err(|cause| item.error(cause)))?;
        Ok((0..self.groups.len()).map(|group| listed.contains(&group)).collect())
    }

    /// The scope of the keys that no phase changes.
    pub(super) fn group_scope(&self, group: usize) -> Scope<'t> {
        Scope(self.groups[group].own.into_iter().chain([self.top]).collect())
    }

    /// The scope of a group in a phase. The keys of a `[[phase]]` reach only the groups that work in it.
    pub(super) fn scope(&self, group: usize, phase: usize, is_working: bool) -> Scope<'t> {
        let phases = [self.groups[group].phases.get(phase), self.phases.get(phase).filter(|_| is_working)];
        Scope(phases.into_iter().flatten().copied().chain(self.group_scope(group).0).collect())
    }

    /// A key that concerns all threads alike. A group may state it, if no other table says otherwise.
    pub(super) fn for_the_run<T: PartialEq>(&self, key: &'t str, read: fn(Field<'t>) -> Read<T>) -> Read<Option<T>> {
        agreed([self.top].into_iter().chain(self.groups.iter().filter_map(|group| group.own)), key, read)
    }
}

/// The value of `key`, which must be the same in all of `tables` that have it.
pub(super) fn agreed<'t, T: PartialEq>(
    tables: impl Iterator<Item = Fields<'t>>,
    key: &'t str,
    read: fn(Field<'t>) -> Read<T>,
) -> Read<Option<T>> {
    let mut first = None;
    for field in tables.filter_map(|table| table.get(key)) {
        let value = read(field)?;
        if first.as_ref().is_some_and(|first| *first != value) {
            return Err(field.error("it is the same for all groups, and has another value above"));
        }
        first = Some(value);
    }
    Ok(first)
}

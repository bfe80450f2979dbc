//! The TOML form of a profile.

mod document;
mod fields;
mod group;
mod load;
mod population;
mod sizes;

use document::Document;
use fields::{Field, Fields, syntax_error};
use load::Load;
use toml::de::DeTable;

use super::Profile;
use crate::call::IMPOSSIBLE_SIZE;
use crate::input::InputError;

impl Profile {
    pub(crate) fn parse(text: &str) -> Result<Self, InputError> {
        let table = DeTable::parse(text).map_err(|error| syntax_error(text, &error))?;
        let top = Fields::new(text, table.get_ref(), 0, &document::top_keys())?;
        let document = Document::new(top)?;
        let loads: Vec<Load> =
            (0..document.phase_count()).map(|phase| Load::of_phase(&document, phase)).collect::<Result<_, _>>()?;
        Ok(Self {
            groups: group::groups(&document, &loads)?,
            length: load::length(&document, &loads[0])?,
            phases: loads.iter().map(|load| load.phase).collect(),
            idle: document.for_the_run("idle", Field::duration)?.unwrap_or_default(),
            name: top.optional("name", document::name)?.map(str::to_owned),
            description: top.optional("description", Field::word)?.unwrap_or_default().to_owned(),
            heap_size: document.for_the_run("heap_size", |size| size.within(size.size()?, 1, IMPOSSIBLE_SIZE))?,
        })
    }
}

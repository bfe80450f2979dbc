//! A history of results, in each format that suits one.

mod chart;
mod data;
mod markdown;
mod page;
mod tables;

use anyhow::{Result, bail};

use super::Format;
use crate::regression::History;

pub(crate) fn render(format: Format, history: &History) -> Result<String> {
    match format {
        Format::Html => page::page(history),
        Format::Md => Ok(markdown::document(history)),
        Format::Csv => data::csv(history),
        Format::Json => data::json(history),
        _ => bail!("a history can be written as html, md, csv or json"),
    }
}

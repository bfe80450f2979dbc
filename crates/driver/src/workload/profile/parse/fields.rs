//! Typed access to a TOML table, in any letter case, with errors that name the line.

use std::fmt::Display;
use std::time::Duration;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::input::units::{parse_count, parse_duration, parse_size};
use crate::input::{InputError, names};

pub(super) type Read<T> = Result<T, InputError>;

#[derive(Clone, Copy)]
pub(super) struct Fields<'t> {
    text: &'t str,
    table: &'t DeTable<'t>,
    start: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Field<'t> {
    text: &'t str,
    key: &'t str,
    value: &'t Spanned<DeValue<'t>>,
}

pub(super) fn error_at(text: &str, offset: usize, cause: impl Display) -> InputError {
    InputError::at_line(text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1, cause)
}

/// The error for text that is not TOML. Characters that pasted text brings along cannot be seen, so they are named.
pub(super) fn syntax_error(text: &str, error: &toml::de::Error) -> InputError {
    let offset = error.span().map_or(0, |span| span.start).min(text.len());
    let line_start = text.as_bytes()[..offset].iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1);
    let line = text[line_start..].lines().next().unwrap_or_default();
    let mut quote = None;
    for (column, letter) in (1..).zip(line.chars()) {
        let (what, advice) = match (quote, letter) {
            (None, '#') => break,
            (None, '\u{a0}' | '\u{2007}' | '\u{202f}') => ("a no-break space", "type a plain space"),
            (None, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}') => {
                ("an invisible character", "delete it")
            }
            (None, '\u{2018}'..='\u{201f}') => ("a curly quote", "type a straight one"),
            (None, _) if letter.is_whitespace() && !letter.is_ascii() => ("an unusual space", "type a plain space"),
            _ => {
                if matches!(letter, '"' | '\'') && quote.is_none_or(|open| open == letter) {
                    quote = quote.xor(Some(letter));
                }
                continue;
            }
        };
        return error_at(text, offset, format!("column {column} has {what} (U+{:04X}); {advice}", u32::from(letter)));
    }
    error_at(text, offset, error.message())
}

impl<'t> Fields<'t> {
    /// Refuses any key that is not among `valid`.
    pub(super) fn new(text: &'t str, table: &'t DeTable<'t>, start: usize, valid: &[&str]) -> Read<Self> {
        for key in table.keys() {
            let refuse = |cause| Err(error_at(text, key.span().start, cause));
            if !valid.iter().any(|name| names::same(name, key.get_ref())) {
                return refuse(names::unknown("key", key.get_ref(), valid.iter().copied()));
            }
            if table
                .keys()
                .any(|other| other.span().start < key.span().start && names::same(other.get_ref(), key.get_ref()))
            {
                return refuse(format!("`{}` is set twice", key.get_ref()));
            }
        }
        Ok(Self { text, table, start })
    }

    pub(super) fn get(&self, key: &'t str) -> Option<Field<'t>> {
        let (_, value) = self.table.iter().find(|(typed, _)| names::same(typed.get_ref(), key))?;
        Some(Field { text: self.text, key, value })
    }

    pub(super) fn optional<T>(&self, key: &'t str, read: impl FnOnce(Field<'t>) -> Read<T>) -> Read<Option<T>> {
        self.get(key).map(read).transpose()
    }

    pub(super) fn required(&self, key: &'t str) -> Read<Field<'t>> {
        self.get(key).ok_or_else(|| self.error(format!("`{key}` is missing")))
    }

    pub(super) fn error(&self, cause: impl Display) -> InputError {
        error_at(self.text, self.start, cause)
    }
}

/// Tables that inherit from each other, the most specific first. There is at least one.
#[derive(Clone)]
pub(super) struct Scope<'t>(pub(super) Vec<Fields<'t>>);

impl<'t> Scope<'t> {
    pub(super) fn get(&self, key: &'t str) -> Option<Field<'t>> {
        self.0.iter().find_map(|table| table.get(key))
    }

    pub(super) fn optional<T>(&self, key: &'t str, read: impl FnOnce(Field<'t>) -> Read<T>) -> Read<Option<T>> {
        self.get(key).map(read).transpose()
    }

    pub(super) fn required(&self, key: &'t str) -> Read<Field<'t>> {
        self.get(key).map_or_else(|| self.0[0].required(key), Ok)
    }

    /// The scope of a table that inherits from this one.
    pub(super) fn inside(&self, table: Fields<'t>) -> Self {
        Self([&[table], &self.0[..]].concat())
    }
}

impl<'t> Field<'t> {
    pub(super) fn error(self, cause: impl Display) -> InputError {
        error_at(self.text, self.value.span().start, format!("{}: {cause}", self.key))
    }

    /// A string or a number, as it was typed.
    pub(super) fn word(self) -> Read<&'t str> {
        match self.value.get_ref() {
            DeValue::String(text) => Ok(text),
            DeValue::Integer(_) | DeValue::Float(_) => Ok(&self.text[self.value.span()]),
            other => Err(self.error(format!("expected one value, found {}", other.type_str()))),
        }
    }

    pub(super) fn size(self) -> Read<u64> {
        parse_size(self.word()?).map_err(|cause| self.error(cause))
    }

    pub(super) fn duration(self) -> Read<Duration> {
        parse_duration(self.word()?).map_err(|cause| self.error(cause))
    }

    pub(super) fn count(self, min: u64, max: u64) -> Read<u64> {
        let whole_float = || self.number(0.0, 1e18).ok().filter(|number| number.fract() == 0.0);
        let count = parse_count(self.word()?).or_else(|cause| whole_float().map(|number| number as u64).ok_or(cause));
        self.within(count.map_err(|cause| self.error(cause))?, min, max)
    }

    /// A number, or a percentage such as `"25%"`.
    pub(super) fn number(self, min: f64, max: f64) -> Read<f64> {
        let word = self.word()?.trim().replace('_', "");
        let (digits, scale) = word.strip_suffix('%').map_or((word.as_str(), 1.0), |digits| (digits.trim(), 100.0));
        let number: f64 =
            digits.parse().map_err(|_| self.error(format!("`{}` is not a number", names::excerpt(&word))))?;
        self.within(number / scale, min, max)
    }

    pub(super) fn weight(self) -> Read<f64> {
        self.number(0.0, 1e15)
    }

    pub(super) fn within<T: PartialOrd + Display>(self, value: T, min: T, max: T) -> Read<T> {
        if min <= value && value <= max {
            Ok(value)
        } else {
            Err(self.error(format!("{value} is not between {min} and {max}")))
        }
    }

    pub(super) fn choice<T: Copy>(self, choices: &[(&str, T)]) -> Read<T> {
        names::choose("value", self.word()?.trim(), choices).map_err(|cause| self.error(cause))
    }

    /// The items of an array. A lone value is a list of one.
    pub(super) fn list<T>(self, read: impl FnMut(Self) -> Read<T>) -> Read<Vec<T>> {
        let items: Vec<Self> = match self.value.get_ref() {
            DeValue::Array(items) => items.iter().map(|value| Self { value, ..self }).collect(),
            _ => vec![self],
        };
        if items.is_empty() { Err(self.error("the list is empty")) } else { items.into_iter().map(read).collect() }
    }

    /// The tables of an array, of which there may be `most`.
    pub(super) fn tables(self, valid: &[&str], most: usize) -> Read<Vec<Fields<'t>>> {
        let tables = self.list(|item| item.table(valid))?;
        if tables.len() > most {
            return Err(self.error(format!("there may be at most {most}, and these are {}", tables.len())));
        }
        Ok(tables)
    }

    pub(super) fn is_table(self) -> bool {
        matches!(self.value.get_ref(), DeValue::Table(_))
    }

    pub(super) fn table(self, valid: &[&str]) -> Read<Fields<'t>> {
        match self.value.get_ref() {
            DeValue::Table(table) => Fields::new(self.text, table, self.value.span().start, valid),
            other => Err(self.error(format!("expected a table such as [{}], found {}", self.key, other.type_str()))),
        }
    }
}

//! `NAME[:key=value]…[+SHARING]`

use crate::input::names;
use crate::input::units::parse_size;

#[derive(Clone, Copy)]
pub(super) enum Sharing {
    Mutex,
    Spin,
    Arenas,
}

pub(super) struct Spec<'s> {
    pub(super) name: &'s str,
    options: Vec<(&'s str, &'s str)>,
    pub(super) sharing: Option<Sharing>,
}

impl<'s> Spec<'s> {
    pub(super) fn parse(text: &'s str) -> Result<Self, String> {
        let sharings = [("mutex", Sharing::Mutex), ("spin", Sharing::Spin), ("arenas", Sharing::Arenas)];
        let (body, sharing) = match text.split_once('+') {
            Some((body, sharing)) => (body, Some(names::choose("sharing", sharing.trim(), &sharings)?)),
            None => (text, None),
        };
        let mut parts = body.split(':').map(str::trim);
        let name = parts.next().unwrap_or_default();
        let option = |part: &'s str| {
            let (key, value) = part.split_once('=').ok_or(format!("`{}` is not key=value", names::excerpt(part)))?;
            Ok((key.trim(), value.trim()))
        };
        Ok(Self { name, options: parts.map(option).collect::<Result<_, String>>()?, sharing })
    }

    pub(super) fn allow_only(&self, keys: &[&str]) -> Result<(), String> {
        match self.options.iter().find(|(typed, _)| !keys.iter().any(|key| names::same(key, typed))) {
            Some((typed, _)) => {
                Err(format!("{}: {}", self.name, names::unknown("option", typed, keys.iter().copied())))
            }
            None => Ok(()),
        }
    }

    fn option<T>(&self, key: &str, default: T, read: impl Fn(&str) -> Result<T, String>) -> Result<T, String> {
        let typed = self.options.iter().rev().find(|(typed, _)| names::same(key, typed));
        typed.map_or(Ok(default), |(_, value)| read(value).map_err(|cause| format!("{}: {key}: {cause}", self.name)))
    }

    pub(super) fn size(&self, key: &str, default: usize) -> Result<usize, String> {
        let at_most_a_gib =
            |size| if size <= 1 << 30 { Ok(size as usize) } else { Err("the limit is 1 GiB".to_owned()) };
        self.option(key, default, |value| parse_size(value).and_then(at_most_a_gib))
    }

    /// The first choice is the default.
    pub(super) fn choice<T: Copy>(&self, key: &str, choices: &[(&str, T)]) -> Result<T, String> {
        self.option(key, choices[0].1, |value| names::choose("value", value, choices))
    }
}

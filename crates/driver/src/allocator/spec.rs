//! `[VARIABLE=value ]…NAME[:key=value]…[+SHARING]`

use crate::input::names;
use crate::input::units::parse_size;

/// The options that a malloc library takes.
pub(super) const LIBRARY_OPTIONS: [&str; 2] = ["load", "prefix"];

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

/// The name of the variable that `text` begins by setting.
fn assigned_name(text: &str) -> Option<&str> {
    let (name, _) = text.split_once('=')?;
    let is_a_name = name.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_');
    (is_a_name && name.starts_with(|first: char| !first.is_ascii_digit())).then_some(name)
}

pub(super) type Environment = Vec<(String, String)>;

/// The settings at the start of `text`, written as in a shell, and the rest of it.
pub(super) fn split_environment(text: &str) -> Result<(Environment, &str), String> {
    let (mut environment, mut rest) = (Vec::new(), text);
    while let Some(name) = assigned_name(rest.trim_start()).filter(|_| !std::path::Path::new(rest).exists()) {
        let setting = rest.trim_start();
        // The setting ends at the first space that no quote covers.
        let ends = setting.match_indices(char::is_whitespace).map(|(end, _)| end);
        let word = ends.into_iter().find_map(|end| Some((shlex::split(&setting[..end])?.pop()?, end)));
        let (word, end) = word
            .filter(|(word, _)| !word.contains('\0'))
            .ok_or_else(|| format!("`{}` has an open quote, or no allocator after it", names::excerpt(setting)))?;
        environment.push((name.to_owned(), word[name.len() + 1..].to_owned()));
        rest = setting[end..].trim_start();
    }
    Ok((environment, rest))
}

/// Splits a list such as `tlsf,system`. A comma in a setting, or in the path of a file that exists, is no separator.
pub fn split_specs(list: &str) -> Vec<&str> {
    let mut specs = Vec::new();
    let mut rest = list;
    while let Ok((_, name)) = split_environment(rest)
        && !std::path::Path::new(Spec::of_path(name, &LIBRARY_OPTIONS).name).exists()
        && let Some(comma) = name.find(',')
    {
        let (first, after) = rest.split_at(rest.len() - name.len() + comma);
        specs.push(first.trim_end());
        rest = after[1..].trim_start();
    }
    specs.push(rest);
    if specs.len() > 1 {
        specs.retain(|spec| !spec.is_empty());
    }
    if specs.is_empty() { vec![list] } else { specs }
}

impl<'s> Spec<'s> {
    /// A path may hold any character, so only options with one of these `keys` are taken off its end.
    pub(super) fn of_path(text: &'s str, keys: &[&str]) -> Self {
        let mut spec = Self { name: text, options: Vec::new(), sharing: None };
        while let Some((name, option)) =
            spec.name.rsplit_once(':').filter(|_| !std::path::Path::new(spec.name).exists())
            && let Some((key, value)) = option.split_once('=')
            && keys.iter().any(|known| names::same(known, key.trim()))
        {
            spec.name = name;
            spec.options.insert(0, (key.trim(), value.trim()));
        }
        spec
    }

    pub(super) fn text(&self, key: &str) -> Option<&'s str> {
        self.options.iter().rev().find(|(typed, _)| names::same(key, typed)).map(|&(_, value)| value)
    }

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
        self.text(key)
            .map_or(Ok(default), |value| read(value).map_err(|cause| format!("{}: {key}: {cause}", self.name)))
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_split_at_the_commas_between_allocators() {
        assert_eq!(split_specs("tlsf, buddy:header=4,"), ["tlsf", "buddy:header=4"]);
        assert_eq!(split_specs("A=x:1,y:2 jemalloc,B='1, 2' glibc"), ["A=x:1,y:2 jemalloc", "B='1, 2' glibc"]);
        let file = tempfile::Builder::new().suffix("a,b.so").tempfile().unwrap();
        let spec = format!("{}:prefix=je_", file.path().display());
        assert_eq!(split_specs(&format!("tlsf,{spec}")), ["tlsf", &spec]);
    }
}

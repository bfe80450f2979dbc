//! Changing a key of a profile in its TOML, before the profile's parser sees it. Nothing here knows which keys exist.

use toml::{Table, Value};

use crate::input::names::{excerpt, same};

/// A value that is nested more deeply than this is refused.
const MOST_NESTING: usize = 16;

/// Splits `text` at the commas that are outside brackets, braces and quotes.
pub fn split_values(text: &str) -> Vec<&str> {
    let (mut depth, mut quote) = (0usize, None);
    let is_separator = |letter: char| {
        match (quote, letter) {
            (Some(open), _) => quote = quote.filter(|_| letter != open),
            (None, '"' | '\'') => quote = Some(letter),
            (None, '[' | '{') => depth += 1,
            (None, ']' | '}') => depth = depth.saturating_sub(1),
            (None, _) => return letter == ',' && depth == 0,
        }
        false
    };
    text.split(is_separator).map(str::trim).collect()
}

/// Reads a value of TOML in which words need no quotes, since a shell takes those away.
fn parse_value(text: &str, nesting: usize) -> Result<Value, String> {
    let text = text.trim();
    let within = |open, close| text.strip_prefix(open)?.strip_suffix(close);
    let items = |list| split_values(list).into_iter().filter(|item| !item.is_empty());
    if text.is_empty() {
        Err("a value is missing".to_owned())
    } else if nesting > MOST_NESTING {
        Err("the value is nested too deeply".to_owned())
    } else if let Some(list) = within('[', ']') {
        items(list).map(|item| parse_value(item, nesting + 1)).collect::<Result<_, _>>().map(Value::Array)
    } else if let Some(table) = within('{', '}') {
        let entry = |item: &str| {
            let (key, value) = item.split_once('=').ok_or_else(|| format!("`{}` is not KEY=VALUE", excerpt(item)))?;
            Ok((key.trim().trim_matches(['"', '\'']).to_owned(), parse_value(value, nesting + 1)?))
        };
        items(table).map(entry).collect::<Result<_, String>>().map(Value::Table)
    } else {
        match text.parse() {
            Ok(value) if !matches!(value, Value::Datetime(_)) => Ok(value),
            _ if text.starts_with(['[', '{', '"', '\'']) => Err(format!("`{}` is not closed", excerpt(text))),
            _ => Ok(Value::String(text.to_owned())),
        }
    }
}

/// `key` as `table` spells it, or else as it is.
fn spelling(table: &Table, key: &str) -> String {
    table.keys().find(|known| same(known, key)).map_or(key, String::as_str).to_owned()
}

fn name_of(item: &Value) -> Option<&str> {
    let table = item.as_table()?;
    table.get(&spelling(table, "name"))?.as_str().map(str::trim)
}

/// The items of the lists in `table` that have a name, such as groups and phases, each with its list's key.
fn named_items(table: &Table) -> impl Iterator<Item = (&str, &str)> {
    let lists = table.iter().filter_map(|(key, value)| Some((key.as_str(), value.as_array()?)));
    lists.flat_map(|(key, items)| items.iter().filter_map(move |item| Some((key, name_of(item)?))))
}

/// Sets what `path` leads to from `place`. `top` is the whole profile, from which groups and phases inherit.
fn set_at(place: &mut Value, path: &[&str], value: Value, top: &Table) -> Result<(), String> {
    let Some((&step, rest)) = path.split_first() else {
        *place = value;
        return Ok(());
    };
    match place {
        Value::Array(items) => {
            let by_name = items.iter().position(|item| name_of(item).is_some_and(|name| same(name, step)));
            let by_number = || step.parse::<usize>().ok()?.checked_sub(1).filter(|&index| index < items.len());
            let Some(index) = by_name.or_else(by_number) else {
                let names: String = items.iter().filter_map(name_of).map(|name| format!("`{name}`, ")).collect();
                return Err(format!(
                    "in place of `{}`, expected {names}a number from 1 to {}",
                    excerpt(step),
                    items.len()
                ));
            };
            set_at(&mut items[index], rest, value, top)
        }
        Value::Table(table) => {
            let key = spelling(table, step);
            let leads_on = table.get(&key).is_some_and(|inner| inner.is_table() || inner.is_array());
            let lists: Vec<String> =
                named_items(table).filter(|(_, name)| same(name, step)).map(|(list, _)| list.to_owned()).collect();
            match &lists[..] {
                [list] if !leads_on && !rest.is_empty() => set_at(&mut table[list.as_str()], path, value, top),
                [one, other, ..] if !leads_on && !rest.is_empty() => {
                    Err(format!("write `{one}.{step}` or `{other}.{step}`, since both exist"))
                }
                _ => {
                    // One key of an inherited table is changed in a copy of it, so that its other keys stay.
                    let inherited = top.get(&spelling(top, step)).cloned();
                    let inner = table.entry(key).or_insert(inherited.unwrap_or_else(|| Table::new().into()));
                    set_at(inner, rest, value, top)
                }
            }
        }
        single => Err(format!("what comes before `{}` is the single value {single}, which has no keys", excerpt(step))),
    }
}

/// A profile's TOML, as it is being changed.
pub(crate) struct Document(Table);

impl Document {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        text.parse().map(Self).map_err(|error: toml::de::Error| error.message().to_owned())
    }

    /// `key` is a path with dots. A group or a phase is named by its `name`, or as in `phase.2`.
    pub(crate) fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        let path: Vec<&str> = key.split('.').map(str::trim).collect();
        if path.contains(&"") || path.len() > MOST_NESTING {
            return Err("a key is a few words with dots between them, such as `live` or `sizes.max`".to_owned());
        }
        let mut changed = Value::Table(self.0.clone());
        set_at(&mut changed, &path, parse_value(value, 0)?, &self.0)?;
        if let Value::Table(mut table) = changed {
            // These two are ways to say one thing, so the one that is set replaces the other.
            for (one, other) in [("ops", "duration"), ("duration", "ops")] {
                table.retain(|known, _| !(same(key.trim(), one) && same(known, other)));
            }
            self.0 = table;
        }
        Ok(())
    }

    /// The names of its groups and phases.
    pub(crate) fn names(&self) -> Vec<&str> {
        named_items(&self.0).map(|(_, name)| name).collect()
    }

    pub(crate) fn text(&self) -> String {
        self.0.to_string()
    }

    pub(crate) fn to_json(&self) -> Option<serde_json::Value> {
        serde_json::to_value(&self.0).ok()
    }
}

/// The `profile` of a result as the text of a profile, unless it is damaged.
pub fn profile_text(profile: &serde_json::Value) -> Option<String> {
    toml::to_string(profile).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const PROFILE: &str = "ops = 5\nidle = '1s'\nSizes = { min = 1, max = 9 }\n\
        [[group]]\nname = 'net'\nfreed_by = 'idle'\n[[group]]\nname = 'idle'\n[[phase]]\n[[phase]]\nname = 'net'";

    fn changed(key: &str, value: &str) -> Result<serde_json::Value, String> {
        let mut document = Document::parse(PROFILE)?;
        document.set(key, value)?;
        Ok(Document::parse(&document.text())?.to_json().unwrap())
    }

    #[test]
    fn a_key_is_found_by_names_and_numbers() {
        let at = |key, value, pointer| changed(key, value).unwrap().pointer(pointer).unwrap().to_string();
        assert_eq!(at("sizes.MAX", "4 KiB", "/Sizes"), r#"{"max":"4 KiB","min":1}"#);
        assert_eq!(at("idle.threads", "2", "/group/1/threads"), "2");
        assert_eq!(at("idle", "2s", "/idle"), r#""2s""#);
        assert_eq!(at("group.net.sizes.max", "64", "/group/0/sizes"), r#"{"max":64,"min":1}"#);
        assert_eq!(at("phase.1.mix.realloc", "0.5", "/phase/0/mix"), r#"{"realloc":0.5}"#);
        assert_eq!(at("new", "{a = [1, 4k], b='x,y'}", "/new"), r#"{"a":[1,"4k"],"b":"x,y"}"#);
        assert!(changed("duration", "1s").unwrap().get("ops").is_none());
    }

    #[test]
    fn a_path_that_leads_nowhere_is_explained() {
        for (key, value, cause) in [
            ("net.live", "1", "`group.net` or `phase.net`"),
            ("phase.live", "1", "`net`, a number from 1 to 2"),
            ("phase.0.live", "1", "from 1 to 2"),
            ("group.net.freed_by.idle", "1", "has no keys"),
            ("sizes..max", "1", "dots"),
            ("live", "", "missing"),
            ("live", "[1,2", "not closed"),
            ("live", &("[".repeat(999) + &"]".repeat(999)), "too deeply"),
        ] {
            let error = changed(key, value).unwrap_err();
            assert!(error.contains(cause), "{key}: {error}");
        }
    }

    #[test]
    fn commas_inside_a_value_do_not_split_it() {
        assert_eq!(
            split_values("1, [2,3],{a=1,b=[4,5]},'x,]',4 KiB"),
            ["1", "[2,3]", "{a=1,b=[4,5]}", "'x,]'", "4 KiB"]
        );
    }
}

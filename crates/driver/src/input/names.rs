//! Matching a typed name against the valid ones.

#[cfg(feature = "full")]
use strsim::jaro_winkler as likeness;

/// Without a measure, every valid name is listed.
#[cfg(not(feature = "full"))]
fn likeness(_: &str, _: &str) -> f64 {
    0.0
}

/// Whether two names differ only in letter case, or in `-` against `_`.
pub(crate) fn same(one: &str, other: &str) -> bool {
    let fold = |byte: u8| if byte == b'_' { b'-' } else { byte.to_ascii_lowercase() };
    one.bytes().map(fold).eq(other.bytes().map(fold))
}

/// Looks `typed` up. The error calls it an unknown `what`, and offers the nearest name.
pub(crate) fn choose<T: Copy>(what: &str, typed: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let found = choices.iter().find(|(name, _)| same(name, typed));
    found.map(|&(_, value)| value).ok_or_else(|| unknown(what, typed, choices.iter().map(|&(name, _)| name)))
}

pub(crate) fn unknown<'a>(what: &str, typed: &str, valid: impl IntoIterator<Item = &'a str>) -> String {
    let valid: Vec<&str> = valid.into_iter().collect();
    let shown = excerpt(typed);
    let lower = shown.to_lowercase();
    let nearest = valid.iter().map(|name| (likeness(&lower, name), name)).max_by(|a, b| a.0.total_cmp(&b.0));
    match nearest {
        Some((likeness, name)) if likeness > 0.7 => format!("unknown {what} `{shown}`; did you mean `{name}`?"),
        Some(_) => format!("unknown {what} `{shown}`; expected one of: {}", valid.join(", ")),
        None => format!("unknown {what} `{shown}`; there are none here"),
    }
}

/// The start of a user's text, safe to put in a message.
pub(crate) fn excerpt(text: &str) -> String {
    const SHOWN: usize = 60;
    let ellipsis = text.chars().nth(SHOWN).map(|_| '…');
    printable(&text.chars().take(SHOWN).chain(ellipsis).collect::<String>())
}

/// Replaces control characters, which a terminal would act on.
pub fn printable(text: &str) -> String {
    text.chars().map(|letter| if letter.is_control() { '\u{fffd}' } else { letter }).collect()
}

/// One word of a shell command.
pub fn shell_word(text: &str) -> String {
    let plain = |letter: char| letter.is_ascii_alphanumeric() || "-_./:=+,".contains(letter);
    if !text.is_empty() && text.chars().all(plain) {
        return text.to_owned();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}

//! The text of a call in the user's own program, so that a test can repeat it.

use std::panic::Location;
use std::path::PathBuf;

/// The arguments of the call at `place`, if its source is at hand.
pub(super) fn arguments_at(place: &Location) -> Option<String> {
    // The path counts from the workspace's root, and a test runs in its package's folder.
    let folders = std::env::current_dir().into_iter().chain(std::env::var_os("CARGO_MANIFEST_DIR").map(PathBuf::from));
    let text = folders
        .into_iter()
        .find_map(|folder| folder.ancestors().find_map(|root| std::fs::read_to_string(root.join(place.file())).ok()))?;
    let from_its_line: String = text.split_inclusive('\n').skip(place.line() as usize - 1).collect();
    let call: String = from_its_line.chars().skip(place.column() as usize - 1).collect();
    arguments(&call).map(str::to_owned)
}

/// The length of the literal or the comment that `text` begins with, in which a parenthesis means nothing.
fn opaque_length(text: &str) -> Option<usize> {
    let up_to = |end: &str, from: usize| Some(from + text[from..].find(end)? + end.len());
    match text.as_bytes() {
        [b'/', b'/', ..] => up_to("\n", 2),
        [b'/', b'*', ..] => up_to("*/", 2),
        [b'\'', b'\\', _, b'\'', ..] => Some(4),
        [b'\'', _, b'\'', ..] => Some(3),
        [b'"', rest @ ..] => {
            let mut is_escaped = false;
            let end = rest.iter().position(|&byte| {
                let ends = byte == b'"' && !is_escaped;
                is_escaped = byte == b'\\' && !is_escaped;
                ends
            });
            end.map(|end| end + 2)
        }
        _ => None,
    }
}

/// What lies between the first parenthesis of `call` and its partner.
fn arguments(call: &str) -> Option<&str> {
    let start = call.find('(')? + 1;
    let (mut at, mut depth) = (start, 0);
    loop {
        let letter = call[at..].chars().next()?;
        match letter {
            ')' if depth == 0 => return Some(call[start..at].trim().trim_end_matches(',')),
            ')' => depth -= 1,
            '(' => depth += 1,
            _ => {}
        }
        at += opaque_length(&call[at..]).unwrap_or(letter.len_utf8());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parentheses_in_literals_and_comments_do_not_count() {
        let closure = r#"|| new(")\")", ')') /* ) */.with::<'a>(é)"#;
        assert_eq!(arguments(&format!("check(\n    {closure},\n).unwrap()")), Some(closure));
        assert_eq!(arguments("check(open"), None);
    }
}

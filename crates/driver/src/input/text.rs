//! Text files, however they were saved.

use std::io::Read;

use super::InputError;

/// Reads at most `limit` bytes, and decodes them.
pub fn read_text(source: impl Read, limit: u64) -> Result<String, InputError> {
    let mut bytes = Vec::new();
    source.take(limit + 1).read_to_end(&mut bytes).map_err(InputError::new)?;
    if bytes.len() as u64 > limit {
        return Err(InputError::new(format!("the file is larger than the limit of {} MiB", limit >> 20)));
    }
    decode(&bytes)
}

pub(crate) fn is_utf16(bytes: &[u8]) -> bool {
    matches!(bytes, [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [1..=0x7f, 0, ..] | [0, 1..=0x7f, ..])
}

/// Decodes UTF-8 or UTF-16, drops the byte-order mark, and ends every line with `\n`.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, InputError> {
    let text = match bytes {
        [0xfe | 0, ..] if is_utf16(bytes) => utf16(bytes, u16::from_be_bytes)?,
        _ if is_utf16(bytes) => utf16(bytes, u16::from_le_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let line = bytes[..error.utf8_error().valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
            InputError::at_line(line + 1, "this is not UTF-8 or UTF-16 text; save the file as UTF-8")
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, InputError> {
    let (pairs, odd) = bytes.as_chunks();
    let text = char::decode_utf16(pairs.iter().map(|&pair| unit(pair))).collect::<Result<String, _>>();
    text.ok().filter(|_| odd.is_empty()).ok_or_else(|| InputError::new("the file starts as UTF-16 text, but is not"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_reads_the_same() {
        let wide = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
        let files = [
            "\u{feff}a é\r\nb\r".into(),
            wide("\u{feff}a é\nb\n", u16::to_le_bytes),
            wide("\u{feff}a é\r\nb\n", u16::to_be_bytes),
            wide("a é\nb\n", u16::to_le_bytes),
        ];
        for file in files {
            assert_eq!(decode(&file).unwrap(), "a é\nb\n");
        }
    }

    #[test]
    fn other_bytes_and_endless_files_are_refused() {
        assert!(decode(b"a\n\xe9\n").unwrap_err().to_string().starts_with("line 2"));
        assert!(read_text(std::io::repeat(b'a'), 1 << 20).unwrap_err().to_string().contains("1 MiB"));
    }
}

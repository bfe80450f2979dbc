//! Sizes, counts and durations, as people type and read them.

use std::time::Duration;

use super::names::excerpt;

/// No time is longer, so that adding and multiplying times cannot overflow.
pub(crate) const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

/// Reads `4096`, `0x1000`, `4k`, `4KB` or `4 KiB`, which are all the same size.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let power = |unit: &str| {
        let prefix = unit.strip_suffix("ib").filter(|prefix| !prefix.is_empty());
        let prefix = prefix.or_else(|| ["bytes", "byte", "b"].iter().find_map(|end| unit.strip_suffix(end)));
        ["", "k", "m", "g", "t", "p", "e"].iter().position(|&known| known == prefix.unwrap_or(unit))
    };
    scaled(text, |unit| Some(1 << (10 * power(unit)?)))
        .ok_or_else(|| format!("`{}` is not a size; write one like 4096, 4k or 4 KiB", excerpt(text)))
}

/// Reads `2000000`, `2_000_000` or `2M`. A `k` is 1000 here.
pub fn parse_count(text: &str) -> Result<u64, String> {
    scaled(text, |unit| Some(1000u64.pow(["", "k", "m", "g"].iter().position(|&known| known == unit)? as u32)))
        .ok_or_else(|| format!("`{}` is not a count; write one like 2000000, 2_000_000 or 2M", excerpt(text)))
}

fn scaled(text: &str, scale: impl Fn(&str) -> Option<u64>) -> Option<u64> {
    let text = text.trim().to_ascii_lowercase().replace('_', "");
    if let Some(hex) = text.strip_prefix("0x") {
        return u64::from_str_radix(hex, 16).ok();
    }
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let scale = u128::from(scale(unit.trim())?);
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    // A point in a plain number may be a thousands separator, so it is not guessed at.
    let clear = fraction.is_empty() || scale > 1;
    u64::try_from(digits.checked_mul(scale)? / 10u128.checked_pow(fraction.len() as u32)?).ok().filter(|_| clear)
}

/// Reads `10s`, `500ms` or `1m 30s`. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let lower = text.trim().to_lowercase();
    let seconds = lower.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let duration = seconds.or_else(|| humantime::parse_duration(&lower).ok());
    duration.filter(|duration| !duration.is_zero() && *duration <= YEAR).ok_or_else(|| {
        format!("`{}` is not a duration above zero and up to a year; write one like 500ms, 10s or 2m", excerpt(text))
    })
}

/// Three significant digits, with no exponent.
pub fn three_digits(value: f64) -> String {
    let decimals = match value.abs() {
        ..9.995 => 2,
        9.995..99.95 => 1,
        _ => 0,
    };
    format!("{value:.decimals$}")
}

/// Writes a size like `4.00 KiB`.
pub fn show_size(bytes: u64) -> String {
    let power = (1..=6).rev().find(|power| bytes >= 1000 << (10 * (power - 1))).unwrap_or(0);
    match power {
        0 => format!("{bytes} B"),
        _ => {
            let unit = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power - 1];
            format!("{} {unit}", three_digits(bytes as f64 / (1u64 << (10 * power)) as f64))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_people_type_them() {
        for text in ["4096", "4k", "4K", "4 KiB", "4KB", "4kib", "4_096", "0x1000", " 4096 bytes", "4.0k"] {
            assert_eq!(parse_size(text), Ok(4096), "{text}");
        }
        assert_eq!(parse_size("1.5M"), Ok(3 << 19));
        assert_eq!(parse_size("18446744073709551615"), Ok(u64::MAX));
        for text in ["", "k", "-1", "4.096", "4,096", "4q", "4ib", "16EiB", "1.2.3k", "é"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn counts_are_decimal_and_durations_are_positive() {
        assert_eq!(parse_count("2.5M"), Ok(2_500_000));
        assert_eq!(parse_duration("1.5"), Ok(Duration::from_millis(1500)));
        assert_eq!(parse_duration("2M"), Ok(Duration::from_secs(120)));
        assert!(["0s", "-1", "nan", "1e30", "soon"].iter().all(|text| parse_duration(text).is_err()));
    }

    #[test]
    fn sizes_are_shown_in_three_digits() {
        assert_eq!([999, 1000, 4096, 300 << 20].map(show_size), ["999 B", "0.98 KiB", "4.00 KiB", "300 MiB"]);
    }
}

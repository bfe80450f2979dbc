//! Reading figures from what a client prints: `--metric`.

use std::collections::BTreeMap;

use anyhow::{Context, Result, anyhow, bail, ensure};
use regex_lite::{Regex, RegexBuilder};

use super::result::OutputMetric;

const TOOLS: [&str; 2] = ["wrk", "redis-benchmark"];
const MILLISECOND: Option<f64> = Some(1e-3);

/// The ready patterns: a figure's name, a pattern, and the seconds in its unit if the tool prints none beside it.
/// Those for wrk come first, and then redis-benchmark's usual, `--csv` and `-q` forms.
const READY: [(&str, &str, Option<f64>); 10] = [
    ("p50", r"^ *50(?:\.0+)?% +([\d.]+)[a-z]+ *$", None),
    ("p50", r"avg +min +p50 +p95 +p99 +max\s+(?:[\d.]+ +){2}([\d.]+)", MILLISECOND),
    ("p50", r#"^"[^"\n]+"(?:,"[\d.]+"){3},"([\d.]+)"(?:,"[\d.]+"){3}$"#, MILLISECOND),
    ("p50", r"requests per second, p50=([\d.]+)", MILLISECOND),
    ("p99", r"^ *99(?:\.0+)?% +([\d.]+)[a-z]+ *$", None),
    ("p99", r"avg +min +p50 +p95 +p99 +max\s+(?:[\d.]+ +){4}([\d.]+)", MILLISECOND),
    ("p99", r#"^"[^"\n]+"(?:,"[\d.]+"){5},"([\d.]+)","[\d.]+"$"#, MILLISECOND),
    ("rps", r"^Requests/sec: +([\d.]+)", None),
    ("rps", r"([\d.]+) requests per second", None),
    ("rps", r#"^"[^"\n]+","([\d.]+)"(?:,"[\d.]+"){6}$"#, None),
];
const READY_NAMES: [&str; 3] = ["rps", "p50", "p99"];
/// A metric with one of these words in its name is better when it is higher, unless the user says otherwise.
const WORDS_FOR_RATES: [&str; 8] = ["rps", "qps", "tps", "ops", "iops", "throughput", "bandwidth", "score"];

/// Reads one metric.
pub(crate) struct Reader {
    pub(super) metric: OutputMetric,
    patterns: Vec<(Regex, Option<f64>)>,
    /// A ready pattern that the user did not name is only tried.
    pub(super) is_required: bool,
}

/// A figure from one run. A time is in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Reading {
    pub(super) value: f64,
    pub(super) is_a_time: bool,
}

fn compiled(pattern: &str) -> Result<Regex> {
    let regex = RegexBuilder::new(pattern).multi_line(true).crlf(true).build()?;
    ensure!(regex.captures_len() > 1, "it needs a group around the number, as in 'latency: ([0-9.]+)'");
    Ok(regex)
}

fn is_a_rate(name: &str) -> bool {
    let name = name.to_lowercase();
    ["/s", "/sec", "per_second", "per-second", "per_sec"].iter().any(|ending| name.ends_with(ending))
        || name.split(|letter: char| !letter.is_alphanumeric()).any(|word| WORDS_FOR_RATES.contains(&word))
}

/// Commas are taken to separate thousands where they can, and else as the decimal mark.
fn number(text: &str) -> Option<f64> {
    let whole_part = text.split('.').next()?;
    let separates_thousands = !text.starts_with("0,") && whole_part.split(',').skip(1).all(|group| group.len() == 3);
    let value: f64 = text.replace(',', if separates_thousands { "" } else { "." }).parse().ok()?;
    (value.is_finite() && value >= 0.0).then_some(value)
}

/// The number that `captured` starts with, in the unit that follows it there or in `rest`. Tools such as wrk
/// change the unit with the size of the figure, so it counts even if the pattern leaves it out.
fn reading(captured: &str, rest: &str) -> Option<Reading> {
    let captured = captured.trim_start();
    let mut ends = (1..=captured.len().min(40)).rev().filter(|&end| captured.is_char_boundary(end));
    let (value, end) = ends.find_map(|end| Some((number(&captured[..end])?, end)))?;
    let after: String = captured[end..].chars().chain(rest.chars()).take(16).collect();
    let unit: String = after.trim_start_matches(' ').chars().take_while(|letter| letter.is_alphabetic()).collect();
    let time = |seconds: f64| Reading { value: value * seconds, is_a_time: true };
    let count = |factor: f64| Reading { value: value * factor, is_a_time: false };
    Some(match unit.as_str() {
        "ns" | "nsec" | "nanoseconds" => time(1e-9),
        "us" | "µs" | "μs" | "usec" | "microseconds" => time(1e-6),
        "ms" | "msec" | "milliseconds" => time(1e-3),
        "s" | "sec" | "secs" | "seconds" => time(1.0),
        "m" | "min" => time(60.0),
        "k" | "K" | "kB" => count(1e3),
        "M" => count(1e6),
        "G" => count(1e9),
        "KB" | "KiB" => count(1024.0),
        "MB" | "MiB" => count(1024.0 * 1024.0),
        "GB" | "GiB" => count(1024.0 * 1024.0 * 1024.0),
        _ => count(1.0),
    })
}

impl Reader {
    fn ready(name: &str, is_required: bool) -> Result<Option<Self>> {
        let entries = READY.iter().filter(|(known, ..)| known.eq_ignore_ascii_case(name));
        let patterns = entries.map(|&(_, pattern, unit)| Ok((compiled(pattern)?, unit))).collect::<Result<Vec<_>>>()?;
        let metric = OutputMetric { name: name.to_lowercase(), higher_is_better: is_a_rate(name), is_a_time: false };
        Ok((!patterns.is_empty()).then_some(Self { metric, patterns, is_required }))
    }

    /// Parses `NAME=PATTERN`, where the name may end in `:higher` or `:lower`; or a ready name, alone or with its tool.
    fn parse(spec: &str) -> Result<Self> {
        let Some((name, pattern)) = spec.split_once('=').filter(|(_, pattern)| !TOOLS.contains(pattern)) else {
            return Self::ready(spec.split('=').next().unwrap_or(spec), true)?.ok_or_else(|| {
                anyhow!("expected NAME=PATTERN, or one of {}, {}", READY_NAMES.join(", "), TOOLS.join(", "))
            });
        };
        let (name, higher_is_better) = match name.rsplit_once(':') {
            Some((name, "higher")) => (name, true),
            Some((name, "lower")) => (name, false),
            Some(_) => bail!("only `:higher` or `:lower` can follow the name, to say which is better"),
            None => (name, is_a_rate(name)),
        };
        ensure!(!name.trim().is_empty(), "the name is missing");
        let metric = OutputMetric { name: name.trim().to_owned(), higher_is_better, is_a_time: false };
        Ok(Self { metric, patterns: vec![(compiled(pattern)?, None)], is_required: true })
    }

    pub(super) fn is_named(&self, name: &str) -> bool {
        self.metric.name.eq_ignore_ascii_case(name)
    }

    /// The mean of the matches, since a client may run several tests.
    fn read(&self, output: &str) -> Option<Reading> {
        self.patterns.iter().find_map(|(pattern, unit)| {
            let groups = pattern.captures_iter(output).filter_map(|groups| groups.iter().skip(1).flatten().next());
            let readings: Vec<Reading> = groups
                .filter_map(|group| match unit {
                    Some(seconds) => Some(Reading { value: number(group.as_str())? * seconds, is_a_time: true }),
                    None => reading(group.as_str(), &output[group.end()..]),
                })
                .collect();
            let value = readings.iter().map(|reading| reading.value).sum::<f64>() / readings.len() as f64;
            readings.first().map(|&first| Reading { value, ..first })
        })
    }
}

/// The readers for the `--metric` options. The ready ones are also tried where a tool is named, and on a client for
/// which no metric is; and the one that is the `goal` is required.
pub(crate) fn readers(specs: &[String], goal: Option<&str>, has_a_client: bool) -> Result<Vec<Reader>> {
    let mut readers: Vec<Reader> = Vec::new();
    let (tools, named): (Vec<&String>, Vec<&String>) = specs.iter().partition(|spec| TOOLS.contains(&spec.as_str()));
    for spec in named {
        let reader = Reader::parse(spec).with_context(|| format!("--metric {spec}"))?;
        let name = &reader.metric.name;
        ensure!(!readers.iter().any(|other| other.is_named(name)), "--metric {name} is given twice");
        readers.push(reader);
    }
    let tries_all = !tools.is_empty() || (specs.is_empty() && has_a_client);
    for name in READY_NAMES {
        // Both tools print a rate in every form of their output.
        let is_required =
            goal.is_some_and(|goal| goal.eq_ignore_ascii_case(name)) || (name == "rps" && !tools.is_empty());
        if (tries_all || is_required) && !readers.iter().any(|reader| reader.is_named(name)) {
            readers.extend(Reader::ready(name, is_required)?);
        }
    }
    Ok(readers)
}

/// Each metric that is in `output`. The error says which required one is not.
pub(super) fn read_all(readers: &[Reader], output: &str) -> Result<BTreeMap<String, Reading>, String> {
    let mut readings = BTreeMap::new();
    for reader in readers {
        let name = &reader.metric.name;
        match reader.read(output) {
            Some(reading) => _ = readings.insert(name.clone(), reading),
            None if !reader.is_required => {}
            None if reader.patterns.len() > 1 => {
                return Err(format!(
                    "printed no {name} in the form of wrk or redis-benchmark (for percentiles, wrk needs --latency, and \
                     redis-benchmark must not have -q)"
                ));
            }
            None => return Err(format!("printed no number where the pattern of --metric {name} expects one")),
        }
    }
    Ok(readings)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn values(specs: &[&str], output: &str) -> Vec<(String, f64)> {
        let specs: Vec<String> = specs.iter().map(|&spec| spec.to_owned()).collect();
        let readings = read_all(&readers(&specs, None, true).unwrap(), output).unwrap();
        readings.into_iter().map(|(name, reading)| (name, (reading.value * 1e9).round() / 1e9)).collect()
    }

    #[test]
    fn the_ready_patterns_read_each_form_of_both_tools() {
        let wrk = "    Latency   1.00ms  99.00us  9.00ms   99.00%\n  Latency Distribution\n     50%  250.00us\n     \
                   75%  491.00us\n     99%    1.50ms\nRequests/sec:   2000.50\nTransfer/sec:      1.00MB\n";
        let redis = "SET: rps=7.0 (overall: 7.0)\r50.000% <= 0.9 milliseconds (cumulative count 5)\nSummary:\n  \
                     throughput summary: 2000.50 requests per second\n  latency summary (msec):\n          \
                     avg       min       p50       p95       p99       max\n        \
                     0.3     0.1     0.250     0.9     1.500     7.0\n";
        let csv = "\"test\",\"rps\",\"avg_latency_ms\"\n\"SET\",\"1000.50\",\"0.3\",\"0.1\",\"0.2\",\"0.9\",\"1.0\",\"7.0\"\n\
                   \"GET\",\"3000.50\",\"0.3\",\"0.1\",\"0.3\",\"0.9\",\"2.0\",\"7.0\"\n";
        let all = [("p50", 0.00025), ("p99", 0.0015), ("rps", 2000.5)].map(|(name, value)| (name.to_owned(), value));
        for output in [wrk, redis, csv] {
            assert_eq!(values(&[], output), all, "{output}");
            assert_eq!(values(&["wrk"], &output.replace('\n', "\r\n")), all, "{output}");
            assert_eq!(values(&["P99=redis-benchmark"], output), all[1..2], "{output}");
        }
        let quiet = "SET: 2000.50 requests per second, p50=0.250 msec\n";
        assert_eq!(values(&[], quiet), [all[0].clone(), all[2].clone()]);
    }

    #[test]
    fn a_unit_counts_inside_or_after_the_group() {
        let cases =
            [("900us", 0.0009), ("1.2 ms", 0.0012), ("12.5k", 12_500.0), ("1,234.5 items", 1234.5), ("1,5 s", 1.5)];
        for (text, value) in cases {
            for pattern in [r"x=is ([\d.,]+)", "x=is (.*)"] {
                assert_eq!(values(&[pattern], &format!("it is {text}\n"))[0].1, value, "{text}");
            }
        }
    }

    #[test]
    fn a_name_says_which_way_is_better() {
        let higher = |spec: &str| Reader::parse(spec).unwrap().metric.higher_is_better;
        assert!(["rps", "read_ops=(.)", "MB/s=(.)", "hits:higher=(.)"].into_iter().all(higher));
        assert!(!["p99", "drops=(.)", "error_rate=(.)", "ops:lower=(.)"].into_iter().any(higher));
    }
}

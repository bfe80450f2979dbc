//! The result of `try`, in each form.

use anyhow::{Result, bail};
use heapquake_driver::Verdict;
use heapquake_driver::internal::printable;
use maud::{Markup, html};

use super::charts::shortened;
use super::csv::{optional, text};
use super::markdown::{code, escaped, header, row};
use super::{Format, junit};
use crate::trial::words::{TRIAL_TITLES, trial_figures, trial_legend};
use crate::trial::{Ratio, Row, Trial};
use crate::words;

pub(crate) fn render(format: Format, trial: &Trial) -> Result<String> {
    Ok(match format {
        Format::Html => page(trial),
        Format::Md => markdown(trial),
        Format::Csv => table(trial)?,
        Format::Junit => test_suite(trial),
        Format::Svg => chart(trial, WALL).into_string() + "\n",
        Format::Json => trial.to_json()?,
        Format::Hgrm | Format::Hlog => bail!("a result of `try` holds no latencies; `run` measures them"),
    })
}

type Charted = (&'static str, fn(&Row) -> Option<Ratio>);
const WALL: Charted = ("wall time", |row| row.against_system.wall);
const MEMORY: Charted = ("peak memory", |row| row.against_system.peak_rss);

/// A point with its interval for each allocator, on an axis of logarithms.
fn chart(trial: &Trial, (title, ratio_of): Charted) -> Markup {
    const INK: &str = "#7a8088";
    const LEFT: f64 = 170.0;
    const RIGHT: f64 = 410.0;
    const LINE: usize = 28;
    let rows: Vec<_> = trial.runs.iter().filter_map(|row| Some((&row.allocator, ratio_of(row)?))).collect();
    let half_range = rows.iter().map(|(_, ratio)| 1.3 * ratio.ratio.ln().abs()).fold(0.2, f64::max);
    let x =
        |ratio: f64| format!("{:.1}", LEFT + (RIGHT - LEFT) * (0.5 + 0.5 * ratio.ln() / half_range).clamp(0.0, 1.0));
    let bottom = LINE * (rows.len() + 1);
    html! {
        svg xmlns="http://www.w3.org/2000/svg" viewBox={ "0 0 480 " (bottom + LINE) } font-family="sans-serif" font-size="15" fill=(INK) {
            text x="0" y="16" { (title) " against system; lower is better" }
            line x1=(x(1.0)) x2=(x(1.0)) y1=(LINE) y2=(bottom) stroke=(INK) {}
            text x=(x(1.0)) y=(bottom + 18) text-anchor="middle" { "system" }
            @for (index, (name, ratio)) in rows.iter().enumerate() {
                @let y = LINE * (index + 1) + LINE / 2;
                text x="0" y=(y + 5) { (shortened(name)) }
                line x1=(x(ratio.low)) x2=(x(ratio.high)) y1=(y) y2=(y) stroke="#2f7ed8" stroke-width="2" {}
                circle cx=(x(ratio.ratio)) cy=(y) r="5" fill="#2f7ed8" {}
                text x="480" y=(y + 5) text-anchor="end" { (format!("{:.2}×", ratio.ratio)) }
            }
        }
    }
}

fn page(trial: &Trial) -> String {
    let body = html! {
        pre { (trial.program) }
        p.totals { (trial.advice) }
        @if let Some(line) = &trial.line { pre { (line) } }
        div.answer { @for charted in [WALL, MEMORY] { figure { (chart(trial, charted)) } } }
        div.scroll { table {
            thead { tr { @for title in TRIAL_TITLES { th { (title) } } } }
            tbody {
                @for run in &trial.runs {
                    tr.best[trial.recommendation.as_ref() == Some(&run.allocator)] {
                        td { (run.allocator) }
                        @match trial_figures(run) {
                            Ok(figures) => { @for (figure, ratio) in figures { td { (figure) br; span.note { (ratio) } } } }
                            Err(words) => { td.words.bad colspan="4" { (words) } }
                        }
                    }
                }
            }
        } }
        p.note { (trial_legend(trial)) }
        @for note in &trial.notes { p.note { "Note: " (note) "." } }
        h2 { "Machine" }
        p { (words::hardware(&trial.machine)) " Heapquake " (trial.version) ", " (trial.started) }
        pre { (trial.command) }
    };
    super::html::document(&trial.program, body)
}

fn markdown(trial: &Trial) -> String {
    let mut text = format!("# Heapquake\n\n{}{}\n\n", code(&trial.program), escaped(&trial.advice));
    if let Some(line) = &trial.line {
        text += &code(line);
    }
    text += &header(&TRIAL_TITLES, true);
    for run in &trial.runs {
        let cells = match trial_figures(run) {
            Ok(figures) => {
                figures.map(|(figure, ratio)| if ratio.is_empty() { figure } else { format!("{figure} ({ratio})") })
            }
            Err(words) => [words, String::new(), String::new(), String::new()],
        };
        text += &row([&run.allocator].into_iter().chain(&cells).map(|cell| escaped(cell)));
    }
    text += &format!("\n{}\n", trial_legend(trial));
    text.extend(trial.notes.iter().map(|note| format!("\nNote: {}.\n", escaped(note))));
    text + &format!("\nMachine: {}\n", escaped(&words::hardware(&trial.machine)))
}

fn table(trial: &Trial) -> Result<String> {
    let mut table = csv::Writer::from_writer(Vec::new());
    let titles = [
        "allocator",
        "verdict",
        "detail",
        "recommended",
        "rounds",
        "wall_seconds",
        "cpu_seconds",
        "page_faults",
        "peak_rss_bytes",
    ];
    let ratio_titles = ["wall", "cpu", "page_faults", "peak_rss"]
        .map(|name| ["ratio", "low", "high"].map(|part| format!("{name}_{part}")));
    table.write_record(titles.into_iter().chain(ratio_titles.as_flattened().iter().map(String::as_str)))?;
    for run in &trial.runs {
        let own = [
            text(&run.allocator),
            words::verdict_word(run.verdict).to_owned(),
            optional(run.reason.as_deref().map(text)),
            (trial.recommendation.as_ref() == Some(&run.allocator)).to_string(),
            run.rounds.len().to_string(),
            optional(run.wall_seconds),
            optional(run.cpu_seconds),
            optional(run.page_faults),
            optional(run.peak_rss_bytes),
        ];
        let against = run.against_system;
        let ratios = [against.wall, against.cpu, against.page_faults, against.peak_rss].map(|ratio| {
            ratio
                .map(|Ratio { ratio, low, high }| [ratio, low, high].map(|value| format!("{value:.4}")))
                .unwrap_or_default()
        });
        table.write_record(own.iter().chain(ratios.as_flattened()))?;
    }
    Ok(String::from_utf8(table.into_inner()?)?)
}

fn test_suite(trial: &Trial) -> String {
    let count = |verdict| trial.runs.iter().filter(|run| run.verdict == verdict).count();
    let errors = if trial.interrupted { trial.runs.len() - count(Verdict::Fail) } else { 0 };
    junit::xml(html! {
        testsuites name="heapquake" tests=(trial.runs.len()) failures=(count(Verdict::Fail)) errors=(errors) {
            testsuite name="try" tests=(trial.runs.len()) failures=(count(Verdict::Fail)) errors=(errors) {
                @for run in &trial.runs {
                    testcase classname=(junit::class_name(&run.allocator)) name=(printable(&trial.program)) {
                        @if run.verdict == Verdict::Fail {
                            failure message=(printable(run.reason.as_deref().unwrap_or_default())) {}
                        } @else if trial.interrupted {
                            error message="it was interrupted" {}
                        }
                    }
                }
            }
        }
    })
}

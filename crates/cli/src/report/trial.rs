//! The result of `try`, in each form.

use anyhow::{Result, bail};
use heapquake_driver::internal::printable;
use heapquake_driver::{Ratio, Verdict};
use maud::{Markup, PreEscaped, html};

use super::charts::{Colours, memory_over_time, shortened};
use super::csv::{optional, text};
use super::markdown::{code, escaped, header, row};
use super::{Format, junit};
use crate::trial::words::{trial_figures, trial_legend, trial_titles};
use crate::trial::{Figure, Trial};
use crate::words;

pub(crate) fn render(format: Format, trial: &Trial) -> Result<String> {
    Ok(match format {
        Format::Html => page(trial)?,
        Format::Md => markdown(trial),
        Format::Csv => table(trial)?,
        Format::Junit => test_suite(trial),
        Format::Svg => chart(trial, goal(trial)).into_string() + "\n",
        Format::Json => trial.to_json()?,
        Format::Hgrm | Format::Hlog => bail!("a result of `try` holds no latencies; `run` measures them"),
    })
}

/// Results that name no goal were judged by their time.
fn goal(trial: &Trial) -> Figure<'_> {
    trial.goal.as_ref().and_then(|name| Figure::named(name, &trial.metrics).ok()).unwrap_or(Figure::Wall)
}

/// A point with its interval for each allocator, on an axis of logarithms.
fn chart(trial: &Trial, figure: Figure) -> Markup {
    const INK: &str = "#7a8088";
    const LEFT: f64 = 170.0;
    const RIGHT: f64 = 410.0;
    const LINE: usize = 28;
    let rows: Vec<_> = trial.runs.iter().filter_map(|row| Some((&row.allocator, figure.in_row(row).1?))).collect();
    let half_range = rows.iter().map(|(_, ratio)| 1.3 * ratio.ratio.ln().abs()).fold(0.2, f64::max);
    let x =
        |ratio: f64| format!("{:.1}", LEFT + (RIGHT - LEFT) * (0.5 + 0.5 * ratio.ln() / half_range).clamp(0.0, 1.0));
    let better = if figure.higher_is_better() { "higher" } else { "lower" };
    let bottom = LINE * (rows.len() + 1);
    html! {
        svg xmlns="http://www.w3.org/2000/svg" viewBox={ "0 0 480 " (bottom + LINE) } font-family="sans-serif" font-size="15" fill=(INK) {
            text x="0" y="16" { (shortened(figure.title())) " against system; " (better) " is better" }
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

fn page(trial: &Trial) -> Result<String> {
    let titles = trial_titles(trial);
    let is_charted = |&figure: &Figure| figure != goal(trial) && !matches!(figure, Figure::Cpu | Figure::PageFaults);
    let charted = [goal(trial)].into_iter().chain(Figure::all_of(trial).into_iter().filter(is_charted));
    let colours = Colours(trial.runs.iter().map(|run| run.allocator.as_str()).collect());
    let timeline = memory_over_time(trial, &colours)?;
    let body = html! {
        pre { (trial.program) }
        p.totals { (trial.advice) }
        @if let Some(line) = &trial.line { pre { (line) } }
        div.answer { @for figure in charted { figure { (chart(trial, figure)) } } }
        div.scroll { table {
            thead { tr { @for title in &titles { th { (title) } } } }
            tbody {
                @for run in &trial.runs {
                    tr.best[trial.recommendation.as_ref() == Some(&run.allocator)] {
                        td { (run.allocator) }
                        @match trial_figures(trial, run) {
                            Ok(figures) => { @for (figure, ratio) in figures { td { (figure) br; span.note { (ratio) } } } }
                            Err(words) => { td.words.bad colspan=(titles.len() - 1) { (words) } }
                        }
                    }
                }
            }
        } }
        p.note { (trial_legend(trial)) }
        @for note in &trial.notes { p.note { "Note: " (note) "." } }
        @if let Some(timeline) = timeline {
            h2 { "Memory over time" }
            p { @for name in &colours.0 { span.swatch style={ "background:" (colours.hex(name)) } {} (name) " " } }
            div.charts { figure {
                figcaption {
                    "Resident memory in a usual round."
                    @if trial.idle_seconds.is_some() { " A dot marks where the load stops; what follows is kept by the idle server." }
                }
                (PreEscaped(timeline))
            } }
        }
        h2 { "Machine" }
        p { (words::hardware(&trial.machine)) " Heapquake " (trial.version) ", " (trial.started) }
        pre { (trial.command) }
    };
    Ok(super::html::document(&trial.program, body))
}

fn markdown(trial: &Trial) -> String {
    let mut text = format!("# Heapquake\n\n{}{}\n\n", code(&trial.program), escaped(&trial.advice));
    if let Some(line) = &trial.line {
        text += &code(line);
    }
    let titles: Vec<String> = trial_titles(trial).into_iter().map(escaped).collect();
    text += &header(&titles.iter().map(String::as_str).collect::<Vec<_>>(), true);
    for run in &trial.runs {
        let with_ratio =
            |(figure, ratio): (String, String)| if ratio.is_empty() { figure } else { format!("{figure} ({ratio})") };
        let mut cells = match trial_figures(trial, run) {
            Ok(figures) => figures.into_iter().map(with_ratio).collect(),
            Err(words) => vec![words],
        };
        cells.resize(titles.len() - 1, String::new());
        text += &row([&run.allocator].into_iter().chain(&cells).map(|cell| escaped(cell)));
    }
    text += &format!("\n{}\n", escaped(&trial_legend(trial)));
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
    let ratio_titles = |name: &str| ["ratio", "low", "high"].map(|part| text(&format!("{name}_{part}")));
    let mut titles: Vec<String> = titles.map(str::to_owned).into();
    titles.extend(["wall", "cpu", "page_faults", "peak_rss"].into_iter().flat_map(ratio_titles));
    // The columns that only some results have come last, so that the others keep their places.
    let figures = Figure::all_of(trial);
    let (usual, more) = figures.split_at(4);
    for &figure in more {
        let is_kept = figure == Figure::KeptMemory;
        titles.push(text(if is_kept { "kept_rss_bytes" } else { figure.name() }));
        titles.extend(ratio_titles(if is_kept { "kept_rss" } else { figure.name() }));
    }
    table.write_record(titles)?;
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
        let ratio = |figure: &Figure| match figure.in_row(run).1 {
            Some(Ratio { ratio, low, high, .. }) => [ratio, low, high].map(|value| format!("{value:.4}")),
            None => Default::default(),
        };
        let with_ratio = |figure: &Figure| [optional(figure.in_row(run).0)].into_iter().chain(ratio(figure));
        table.write_record(
            own.into_iter().chain(usual.iter().flat_map(ratio)).chain(more.iter().flat_map(with_ratio)),
        )?;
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

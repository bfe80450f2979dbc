//! What `describe` prints.

use std::time::Duration;

use heapquake_driver::internal::{Band, DescribedGroup, Description, Times, printable, show_size};

use super::table::heading;
use super::{paragraph, width};
use crate::words::{allocators_share, plural, show_count};

const CHART_HEIGHT: u64 = 6;
/// The columns that a band's figures take, before its bar.
const FIGURES_WIDTH: usize = 46;

fn percent(part: u64, whole: u64) -> String {
    format!("{:.1}%", 100.0 * part as f64 / whole.max(1) as f64)
}

/// `rows` has each band's label, its count and its bytes.
fn histogram(titles: [&str; 2], rows: Vec<(String, u64, u64)>) -> String {
    let total: u64 = rows.iter().map(|row| row.1).sum();
    let room = width().saturating_sub(FIGURES_WIDTH).min(40) as u64;
    let mut text = format!("{:<14}{:>11}{:>8}{:>11}\n", titles[0], titles[1], "share", "bytes");
    for (label, count, bytes) in rows.into_iter().filter(|row| row.1 > 0) {
        let bar = "█".repeat((count * room / total) as usize);
        let line = format!("{label:<14}{count:>11}{:>8}{:>11}  {bar}", percent(count, total), show_size(bytes));
        text += line.trim_end();
        text += "\n";
    }
    text
}

fn rows(bands: &[Band], label: impl Fn(u64) -> String) -> Vec<(String, u64, u64)> {
    bands.iter().map(|band| (label(band.up_to), band.count, band.bytes)).collect()
}

fn live_bytes_chart(description: &Description) -> String {
    const EIGHTHS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    const LABEL: usize = 10;
    let points = &description.live_bytes;
    let columns = points.chunks(points.len().div_ceil(width() - LABEL - 2).max(1));
    let height_of =
        |bytes: u64| (8.0 * CHART_HEIGHT as f64 * bytes as f64 / description.peak_live_bytes.max(1) as f64).ceil();
    let heights: Vec<u64> = columns.map(|column| height_of(column.iter().copied().max().unwrap_or(0)) as u64).collect();
    let mut text = String::new();
    for row in (0..CHART_HEIGHT).rev() {
        let label = if row == CHART_HEIGHT - 1 { show_size(description.peak_live_bytes) } else { String::new() };
        let cells = heights.iter().map(|height| EIGHTHS[height.saturating_sub(8 * row).min(8) as usize]);
        text += format!("{label:>LABEL$} │{}", cells.collect::<String>()).trim_end();
        text += "\n";
    }
    let end = format!("{} calls", show_count(description.ops as f64));
    text + &format!("{:>LABEL$} └{}\n{:LABEL$}  {end:>len$}\n", 0, "─".repeat(heights.len()), "", len = heights.len())
}

fn summary(description: &Description) -> String {
    let Description { mallocs, callocs, aligned_allocations, reallocs, frees, remote_frees, .. } = *description;
    let line = |title: &str, text: String| paragraph(&format!("{title:<22}"), &text);
    let kinds =
        format!("{mallocs} malloc, {callocs} calloc, {aligned_allocations} aligned, {reallocs} realloc, {frees} free");
    let mut threads = description.threads.to_string();
    if description.threads > 1 {
        let share = |&(thread, calls): &(u32, u64)| format!("thread {thread} has {}", percent(calls, description.ops));
        let busiest: Vec<String> = description.busiest_threads.iter().take(4).map(share).collect();
        threads +=
            &format!(", at most {} at once. Of the calls, {}", description.most_threads_at_once, busiest.join(", "));
    }
    let group = |group: &DescribedGroup| match (printable(&group.name), group.first_thread, group.threads) {
        (name, only, 1) => format!("{name} is thread {only}"),
        (name, first, threads) => format!("{name} is threads {first} to {}", first + threads - 1),
    };
    let groups = description.groups.iter().map(group).collect::<Vec<_>>().join(", ");
    let (peak, blocks) = (description.peak_live_bytes, description.peak_live_blocks as usize);
    [
        line("Calls", format!("{}: {kinds}", description.ops)),
        line("Threads", threads),
        if groups.is_empty() { groups } else { line("Groups", groups) },
        line("Frees across threads", format!("{remote_frees}, which is {} of the frees", percent(remote_frees, frees))),
        line("Peak live", format!("{} ({peak} bytes), and at most {}", show_size(peak), plural(blocks, "block"))),
    ]
    .concat()
}

pub(crate) fn description(description: &Description) -> String {
    let mut text = summary(description);
    let seconds = |seconds: Option<f64>| Duration::try_from_secs_f64(seconds?).ok();
    let times = seconds(description.program_cpu_seconds).zip(seconds(description.allocator_cpu_seconds));
    if let Some(share) = times.and_then(|(program, allocator)| allocators_share(Times { program, allocator })) {
        text += &paragraph("", &share);
    }
    if description.ops == 0 {
        return text;
    }
    text += &heading("Sizes");
    text += &histogram(["up to", "requests"], rows(&description.sizes, show_size));
    let requests = description.ops - description.frees;
    let common = description.common_sizes.iter().map(|&(size, count)| format!("{size} ({})", percent(count, requests)));
    text += &paragraph("Most common: ", &common.collect::<Vec<_>>().join(", "));

    text += &heading("Lifetimes, counted in the calls of all threads");
    let mut lifetimes = rows(&description.lifetimes, |calls| show_count(calls as f64));
    lifetimes.push(("never freed".to_owned(), description.never_freed_blocks, description.never_freed_bytes));
    text += &histogram(["up to", "blocks"], lifetimes);

    text += &heading("Live bytes over time");
    text + &live_bytes_chart(description)
}

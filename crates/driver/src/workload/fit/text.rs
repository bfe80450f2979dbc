//! A fitted model as a profile's text, with comments.

use super::census::{Census, Life, Threads};
use super::histogram::Distribution;
use super::model::{Group, Lifetime, Model};
use crate::input::units::show_size;

/// A smaller share of a class's calls is not worth a key.
const LEAST_SHARE: f64 = 0.02;
const FEW_CALLS: u64 = 5000;

/// `name` needs no escapes.
pub(super) fn profile(name: &str, model: &Model, census: &Census, peak_bytes: u64) -> String {
    let threads: usize = census.threads.iter().map(|threads| threads.in_all.len()).sum();
    let mut text = format!(
        "# Fitted to a trace of {} calls on {threads} thread{}, with {} live at its peak. It holds that peak steadily.\n\
         # Scale it with -t, with --ops or --duration, or by editing it. `live` counts blocks over a whole group.\n",
        census.calls,
        if threads == 1 { "" } else { "s" },
        show_size(peak_bytes),
    );
    if census.calls < FEW_CALLS {
        text += "# The program hardly calls its allocator, so read the memory figures, and not the speed.\n";
    }
    if let Some(size) = model.left_out {
        text += &format!("# Left out: blocks of up to {} that came and went away from the peak.\n", show_size(size));
    }
    text += &format!("name = \"{name}\"\nops = {}\n", model.ops);
    let names = group_names(model, census);
    let all_calls: f64 = model.groups.iter().flatten().map(Group::calls).sum();
    for (number, group) in model.groups.iter().enumerate() {
        let Some(group) = group else { continue };
        text += &format!("\n[[group]]\nname = \"{}\"\nthreads = {}\n", names[number], group.threads);
        if let Some(ops) = group.turnover {
            text += &format!("turnover = {ops}  # its threads come and go\n");
        }
        if group.lifetimes.is_empty() {
            text += "# It only frees.\n";
            continue;
        }
        if 0.0 < group.calls() && group.calls() < all_calls {
            let percent = decimal(100.0 * group.calls() / all_calls);
            text += &format!("weight = {percent}  # the percentage of all calls that are on its blocks\n");
        }
        let lifetimes = model.groups.iter().flatten().flat_map(|group| &group.lifetimes);
        let receives = lifetimes.flat_map(|lifetime| &lifetime.freed_by).any(|&(target, _)| target == number);
        // Groups that hand each other every block would be refused as a cycle of queues.
        let frees_some_itself = group.lifetimes.iter().any(|one| one.calls > 0.0 && one.freed_by.is_empty());
        let most_handed_over = if receives && !frees_some_itself { 0.99 } else { 1.0 };
        text += "lifetimes = [\n";
        for lifetime in &group.lifetimes {
            let keys = keys(lifetime, group, &names, most_handed_over).join(", ");
            text += &format!("  # {}\n  {{ {keys} }},\n", comment(lifetime, peak_bytes));
        }
        text += "]\n";
    }
    text
}

/// A trace has no names for threads, so groups are named for what they do.
fn group_names(model: &Model, census: &Census) -> Vec<String> {
    let role = |(group, threads): (&Option<Group>, &Threads)| {
        let Some(group) = group else { return "" };
        let handed_over = group.lifetimes.iter().filter(|one| !one.freed_by.is_empty()).map(|one| one.calls);
        if threads.in_all.iter().eq(&[0]) {
            "main"
        } else if group.lifetimes.is_empty() {
            "consumer"
        } else if 2.0 * handed_over.sum::<f64>() > group.calls() {
            "producer"
        } else {
            "worker"
        }
    };
    let roles: Vec<&str> = model.groups.iter().zip(&census.threads).map(role).collect();
    let name = |(index, role): (usize, &&str)| match roles[..index].iter().filter(|&earlier| earlier == role).count() {
        0 => (*role).to_owned(),
        earlier => format!("{role}-{}", earlier + 1),
    };
    roles.iter().enumerate().map(name).collect()
}

fn comment(lifetime: &Lifetime, peak_bytes: u64) -> String {
    let life = match lifetime.life {
        _ if lifetime.calls == 0.0 => "Allocated once and kept",
        Life::Short => "Short-lived",
        Life::Long | Life::Kept => "Long-lived",
    };
    let (mean, at_peak) = (lifetime.blocks.sizes.mean(), lifetime.blocks.live_at_peak.bytes());
    let percent = 100.0 * at_peak.abs() / peak_bytes.max(1) as f64;
    format!("{life}, {} on average, and {percent:.0}% of the peak.", show_size(mean as u64))
}

fn keys(lifetime: &Lifetime, group: &Group, names: &[String], most_handed_over: f64) -> Vec<String> {
    let share = if lifetime.calls > 0.0 { lifetime.calls / group.calls() } else { 0.0 };
    let mut keys = vec![format!("share = {}", decimal(share))];
    keys.extend((lifetime.live > 0).then(|| format!("live = {}", lifetime.live)));
    keys.extend((lifetime.threads < group.threads).then(|| format!("threads = {}", lifetime.threads)));
    keys.extend(
        (lifetime.remote_free >= LEAST_SHARE).then(|| format!("remote_free = {}", decimal(lifetime.remote_free))),
    );
    match lifetime.freed_by[..] {
        [] => {}
        [(only, share)] if share.min(most_handed_over) > 0.99 => keys.push(format!("freed_by = \"{}\"", names[only])),
        ref shares => {
            // Rounding down keeps the sum within the most.
            let rounded = |share: f64| (share * most_handed_over * 1000.0).floor() / 1000.0;
            let each = shares.iter().map(|&(group, share)| format!("{} = {}", names[group], rounded(share)));
            keys.push(format!("freed_by = {{ {} }}", each.collect::<Vec<_>>().join(", ")));
        }
    }
    keys.extend((!lifetime.freed_by.is_empty()).then(|| format!("queue = {}", lifetime.queue)));
    keys.extend(mix(lifetime));
    if 2.0 * lifetime.blocks.aligned as f64 > lifetime.blocks.sizes.count() {
        keys.push(format!("alignments = {}", lifetime.blocks.max_align.bytes().min(1 << 30)));
    }
    keys.push(format!("sizes = {{ {} }}", sizes(&lifetime.sizes)));
    keys
}

fn mix(Lifetime { blocks, calls, .. }: &Lifetime) -> Option<String> {
    let (count, callocs) = (blocks.sizes.count(), blocks.callocs as f64);
    let reallocs = if *calls > 0.0 { blocks.reallocs as f64 } else { 0.0 };
    let shares = [("malloc", count - callocs), ("calloc", callocs), ("realloc", reallocs)];
    let shares = shares.map(|(call, own)| (call, own / (count + reallocs)));
    let of_note = shares.iter().filter(|&&(call, share)| share >= LEAST_SHARE || (call == "malloc" && share > 0.0));
    let weights: Vec<String> = of_note.map(|(call, share)| format!("{call} = {}", decimal(100.0 * share))).collect();
    shares[1..].iter().any(|&(_, share)| share >= LEAST_SHARE).then(|| format!("mix = {{ {} }}", weights.join(", ")))
}

fn sizes(distribution: &Distribution) -> String {
    match distribution {
        Distribution::Range { name, min, max } => format!("distribution = \"{name}\", min = {min}, max = {max}"),
        Distribution::Values(values) if values.len() == 1 => {
            format!("distribution = \"fixed\", size = {}", values[0].0)
        }
        Distribution::Values(values) => {
            let (sizes, weights): (Vec<String>, Vec<String>) =
                values.iter().map(|&(size, percent)| (size.to_string(), decimal(percent))).unzip();
            format!("distribution = \"weighted\", values = [{}], weights = [{}]", sizes.join(", "), weights.join(", "))
        }
    }
}

/// Three significant digits, with no zeros at the end.
fn decimal(value: f64) -> String {
    let rounded: f64 = format!("{value:.2e}").parse().unwrap_or(value);
    rounded.to_string()
}

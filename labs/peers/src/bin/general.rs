//! The thread-cached heap against the general-purpose allocators, all through the C interface.
//!
//! The arguments are the allocators' specs: ours first, and mimalloc 3 second.

use heapquake_driver::{Allocator, Comparison, Repeat, Run, Verdict};
use peers::{geometric_mean, summary};

const ROUNDS: usize = 7;

/// The cells of one workload, in the order of the allocators.
type Row<'r> = &'r [Run];

fn short(run: &Run) -> &str {
    run.allocator.rsplit('/').next().unwrap_or_default()
}

/// Ours over `peer`'s in each round, by geometric mean over `rows`.
fn ratios(rows: &[Row], peer: usize, figure: fn(&Repeat) -> f64) -> String {
    let ratio = |row: &Row, round: usize| figure(&row[0].repeats[round]) / figure(&row[peer].repeats[round]);
    summary((0..ROUNDS).map(|round| geometric_mean(rows.iter().map(|row| ratio(row, round)))))
}

fn fastest_peer(rows: &[Row]) -> usize {
    let mean = |peer: usize| geometric_mean(rows.iter().filter_map(|row| row[peer].ops_per_second));
    (1..rows[0].len()).max_by(|&one, &other| mean(one).total_cmp(&mean(other))).unwrap()
}

fn main() {
    let specs: Vec<String> = std::env::args().skip(1).collect();
    for threads in [1, 2, 8] {
        let comparison = Comparison::new().threads([threads]).repeats(ROUNDS);
        let allocators = specs.iter().map(|spec| Allocator::parse(spec).unwrap());
        let results = allocators.fold(comparison, Comparison::allocator).run().unwrap();
        assert_eq!(results.faults().next(), None);
        let rows: Vec<Row> = results.runs.chunks(specs.len()).filter(|row| row[0].verdict == Verdict::Pass).collect();

        let throughput = |rows: &[Row]| {
            let peer = fastest_peer(rows);
            format!("{}× {}", ratios(rows, peer, |repeat| repeat.ops_per_second), short(&rows[0][peer]))
        };
        println!("{threads} threads, throughput: {}", throughput(&rows));
        println!("    p99.9: {}× {}", ratios(&rows, 1, |repeat| repeat.all_calls_ns.p99_9 as f64), short(&rows[0][1]));
        println!("    peak resident memory: {}× {}", ratios(&rows, 1, |repeat| repeat.peak_rss_bytes as f64), short(&rows[0][1]));
        for &row in &rows {
            let rates: Vec<_> = row.iter().map(|run| format!("{:6.1}", run.ops_per_second.unwrap() / 1e6)).collect();
            println!("    {:18} M ops/s: {}   {}", row[0].workload, rates.join(" "), throughput(&[row]));
        }
    }
}

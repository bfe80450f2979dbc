//! The driver through its public interface.

mod broken;
mod faults;
mod figures;
mod logs;
mod matrix;
mod profiles;
mod rust_allocators;
mod shapes;
mod stored;
mod traces;

use std::time::Duration;

use heapquake_driver::{Allocator, Comparison, Run, Workload};

/// A comparison in which no pass is cut short, however busy the machine is.
fn unhurried<'a>() -> Comparison<'a> {
    Comparison::new()
        .shrink_time(Duration::ZERO)
        .repeats(1)
        .budget(Duration::from_secs(600))
        .timeout(Duration::from_secs(120))
}

fn profile(keys: &str) -> Workload {
    let sizes = "sizes = { distribution = 'fixed', size = 100 }\n";
    Workload::from_text("test", &format!("{}{keys}", if keys.contains("sizes") { "" } else { sizes })).unwrap()
}

fn run_one(spec: &str, workload: Workload) -> Run {
    unhurried().allocator(Allocator::parse(spec).unwrap()).workload(workload).run().unwrap().runs.remove(0)
}

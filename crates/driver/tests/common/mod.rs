//! What several of the driver's test programs use.

use std::time::Duration;

use heapquake_driver::{Comparison, Workload};

/// A comparison in which no pass is cut short, however busy the machine is.
pub(crate) fn unhurried<'a>() -> Comparison<'a> {
    Comparison::new()
        .shrink_time(Duration::ZERO)
        .repeats(1)
        .budget(Duration::from_secs(600))
        .timeout(Duration::from_secs(120))
}

pub(crate) fn profile(keys: &str) -> Workload {
    let sizes = "sizes = { distribution = 'fixed', size = 100 }\n";
    Workload::from_text("test", &format!("{}{keys}", if keys.contains("sizes") { "" } else { sizes })).unwrap()
}

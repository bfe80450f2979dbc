//! What the benchmarks share.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use heapquake_driver::internal::median;

pub(crate) fn show(label: &str, values: &[f64]) {
    let (low, high) = (values.iter().copied().fold(f64::MAX, f64::min), values.iter().copied().fold(0.0, f64::max));
    println!("{label:<62} {:>7.2}  ({low:.2} to {high:.2})", median(values.iter().copied()).unwrap());
}

/// The seconds that a command takes, and the peak resident memory of its largest process in MiB.
#[expect(clippy::zombie_processes, reason = "`wait4` reaps it")]
pub(crate) fn measure(command: &mut Command) -> (f64, f64) {
    let (started, mut status) = (Instant::now(), 0);
    let child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    // SAFETY: zeroes are a valid `rusage`, and both pointers are good for the call.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::wait4(child.id() as i32, &mut status, 0, &mut usage);
        usage
    };
    assert_eq!(status, 0, "{command:?}");
    (started.elapsed().as_secs_f64(), usage.ru_maxrss as f64 / 1024.0)
}

pub(crate) fn heapquake(folder: &Path, words: &str) -> (f64, f64) {
    measure(Command::new(env!("CARGO_BIN_EXE_heapquake")).args(words.split(' ')).current_dir(folder))
}

//! `run --soak`

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use crate::{Desk, Outcome};

#[test]
fn a_hang_up_saves_the_soak_so_far_with_its_page_and_log() {
    let desk = Desk::new();
    let mut command = desk.command("run small-churn -t 1 -a tlsf -a buddy --soak 20s --rate 20k --json");
    // The tests may have been started with the signal ignored, which a child inherits.
    // SAFETY: `signal` may be called between a fork and an exec.
    unsafe {
        std::os::unix::process::CommandExt::pre_exec(&mut command, || {
            libc::signal(libc::SIGHUP, libc::SIG_DFL);
            Ok(())
        })
    };
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let progress = BufReader::new(child.stderr.take().unwrap()).lines().next().unwrap().unwrap();
    assert!(progress.starts_with("tlsf on small-churn") && progress.contains("ops/s, p99"), "{progress}");
    kill_process(Pid::from_child(&child), Signal::HUP).unwrap();

    let result = Outcome::from(child.wait_with_output().unwrap()).exits(130).json();
    let [run] = &result["runs"].as_array().unwrap()[..] else { panic!("{result}") };
    assert!(run["verdict"] == "pass" && run["warnings"].to_string().contains("interrupted after"), "{run}");
    let intervals = run["intervals"].as_array().unwrap().len();
    let folder = &desk.saved()[0];
    let log = desk.read(&format!("{folder}/report.hlog"));
    for tag in ["all", "rss-bytes", "live-bytes"] {
        assert_eq!(log.matches(&format!("Tag=small-churn_tlsf_1t_{tag},")).count(), intervals, "{tag}");
    }
    let page = desk.read(&format!("{folder}/report.html"));
    assert!(page.contains("Latency over time: p99") && page.contains("Live memory over time"));
}

#[test]
fn a_soak_takes_no_option_that_sets_the_passes() {
    for option in ["--duration 1s", "--ops 5", "--repeat 2", "--processes 2"] {
        Desk::new().heapquake(&format!("run --soak 1s {option}")).refuses("--soak");
    }
}

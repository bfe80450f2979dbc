//! Profiles with groups of threads, and fitting one to a trace.

use heapquake_driver::internal::{Description, describe, fit};
use heapquake_driver::{Allocator, Verdict, Workload};

use crate::{run_one, unhurried};

const SAMPLE: &str = include_str!("../samples/profile-3.toml");

fn in_a_file<T>(text: &str, read: impl FnOnce(&str) -> T) -> T {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    read(file.path().to_str().unwrap())
}

fn described(text: &str) -> Description {
    in_a_file(text, describe).unwrap()
}

fn requests_of(description: &Description, size: u64) -> u64 {
    description.common_sizes.iter().find(|&&(own, _)| own == size).map_or(0, |&(_, count)| count)
}

#[test]
fn mistakes_name_their_line_and_cause() {
    let (to_worker, evictor) = ("freed_by = \"worker\"", "name = \"evictor\"");
    let hands_back = "name = 'evictor'\nsizes = { distribution = 'fixed', size = 8 }\nfreed_by = 'evictor-2'\n\
                      [[group]]\nname = 'evictor-2'\nsizes = { distribution = 'fixed', size = 8 }\nfreed_by = 'evictor'";
    let cases = [
        (
            to_worker,
            "freed_by = 'workers'",
            "line 10: freed_by: no one would free these blocks: unknown group `workers`; did",
        ),
        (to_worker, "freed_by = {}", "line 10: freed_by: no group has a share"),
        (to_worker, "freed_by = []", "line 10: freed_by: the list is empty"),
        (to_worker, "freed_by = { nobody = 1 }", "line 10: unknown key `nobody`"),
        (to_worker, "freed_by = { worker = 0.9, evictor = 0.3 }", "line 10: freed_by: the shares add up to 1.200"),
        (
            to_worker,
            "freed_by = { worker = 0.5, net = 0.2 }",
            "line 10: freed_by: the shares add up to 0.700, so no one",
        ),
        (to_worker, "", "line 11: queue: it belongs to the group that hands blocks over"),
        (evictor, hands_back, "line 33: freed_by: evictor → evictor-2 → evictor is a cycle of queues"),
        (evictor, "name = 'evictor'\nlive = 5", "line 28: live: it is about the blocks that this group allocates"),
        (evictor, "name = 'evictor'\nrate = 5", "line 28: rate: this group allocates nothing"),
        (evictor, "name = 'evictor'\n[[group]]\nname = 'idle'", "line 28: `idle` does nothing"),
        (evictor, "name = 'NET'", "line 27: name: two groups are called `NET`"),
        (evictor, "", "line 26: `name` is missing"),
        ("queue = 16", "queue = 0", "line 11: queue: 0 is not between 1 and"),
        ("queue = 16", "queue\u{a0}= 16", "line 11: column 6 has a no-break space (U+00A0)"),
        ("name = \"third\"", "name\u{a0}= 'third'", "line 2: column 5 has a no-break space (U+00A0)"),
        ("\"net\"", "“net”", "line 5: column 8 has a curly quote"),
        ("threads = 3", "threads = 0", "line 16: threads: 0 is not between 1 and 1024"),
        ("threads = 3", "threads = 1023", "line 14: with this group there are 1025 threads"),
        ("threads = 3", "roles = 'producer-consumer'", "line 16: roles: it says who frees all of a group's blocks"),
        ("share = 0.75", "share = 0.5", "line 20: lifetimes: the shares add up to 0.750"),
        ("lifetime = 30", "lifetime = 30, live = 2", "line 21: lifetime: set `live` or `lifetime`, not both"),
        ("[{}, {", "[{", "line 12: phase: the profile has 2 phases, and this group 1"),
        ("[\"worker\"]", "['wroker']", "line 33: groups: unknown group `wroker`; did you mean `worker`?"),
        ("rate = \"200k\"", "ops = 5", "line 31: duration: set `ops` or `duration`, not both"),
        ("\nthreads = ", "\nidle = ", "line 16: idle: it is the same for all groups"),
    ];
    for (right, wrong, expected) in cases {
        let error = Workload::from_text("test", &SAMPLE.replace(right, wrong)).unwrap_err().to_string();
        assert!(error.starts_with(expected), "{expected}\n{error}");
    }
}

#[test]
fn each_group_makes_its_share_of_the_calls_in_the_phases_that_it_works_in() {
    let description = described(SAMPLE);
    let groups: Vec<_> = description.groups.iter().map(|one| (&*one.name, one.first_thread, one.threads)).collect();
    assert_eq!(groups, [("net", 0, 2), ("worker", 2, 3), ("evictor", 5, 1)]);
    // In the second phase a third of 12,000 calls are on its blocks. Its queue starts half full.
    assert_eq!(requests_of(&description, 1000), 2000 + 8);
    assert_eq!(description.sizes.last().map(|band| (band.count, band.bytes)), Some((1, 64 << 10)));
    // Besides those, 750 of the workers' 6,000 blocks go to the evictor, and some outlive their thread.
    assert!((2750..3000).contains(&description.remote_frees), "{}", description.remote_frees);
    assert!(description.threads > 6 && description.most_threads_at_once == 6);
}

#[test]
fn a_group_may_state_its_own_ops_or_rate() {
    let two = |first: &str, second: &str| {
        let group = |size: u64, keys| {
            format!("[[group]]\nname = 'g{size}'\nsizes = {{ distribution = 'fixed', size = {size} }}\n{keys}\n")
        };
        group(8, first) + &group(16, second)
    };
    let description = described(&two("ops = 30_000", "ops = 10_000"));
    // The warm-up adds 2,048 calls.
    assert_eq!([8, 16].map(|size| requests_of(&description, size)), [15_768, 5256]);
    let paced = Workload::from_text("test", &two("rate = '100k'\nops = 500", "weight = 3")).unwrap();
    let run = run_one("tlsf", paced);
    assert_eq!((run.paced_rate, run.ops), (Some(400_000), 2000));
}

#[test]
fn threads_scale_the_groups_down_to_one_each() {
    let comparison = unhurried().allocator(Allocator::parse("tlsf").unwrap()).threads([1, 11]).ops(5000);
    let results = comparison.workload(Workload::from_text("test", SAMPLE).unwrap()).run().unwrap();
    let cells: Vec<_> = results.runs.iter().map(|run| (run.threads, run.verdict, run.ops)).collect();
    assert_eq!(cells, [(3, Verdict::Pass, 5000), (11, Verdict::Pass, 5000)]);
    assert_eq!(results.notes, ["third: -t stops at 3, since each of its groups needs a thread"]);
}

#[test]
fn a_fitted_profile_has_the_groups_and_the_peak_of_its_trace() {
    // Thread 0 keeps a table, 1 and 2 pass messages to 3, and 4 makes short-lived strings.
    let mut script = "0 malloc table 1MiB\n".to_owned();
    for number in 0..4000 {
        script += &format!("{} malloc m{number} 4096\n4 malloc s {}\n4 free s\n", 1 + number % 2, 20 + number % 50);
        if number >= 100 {
            script += &format!("3 free m{}\n", number - 100);
        }
    }
    let fitted = in_a_file(&script, fit).unwrap();
    assert!(fitted.text.contains("freed_by = \"consumer\"") && fitted.text.lines().count() < 40, "{}", fitted.text);
    assert!(fitted.text.contains("distribution = \"uniform\", min = 20, max = 69"), "{}", fitted.text);
    let (profile, trace) = (described(&fitted.text), described(&script));
    let groups: Vec<_> = profile.groups.iter().map(|group| (&*group.name, group.threads)).collect();
    assert_eq!(groups, [("main", 1), ("producer", 2), ("consumer", 1), ("worker", 1)]);
    assert_eq!((fitted.fitted_peak, fitted.recorded_peak), (profile.peak_live_bytes, trace.peak_live_bytes));
    assert!(fitted.mismatch() < 1.1, "{}", fitted.mismatch());
    assert!((profile.remote_frees as f64 / profile.frees as f64 - 0.5).abs() < 0.02);
}

#[test]
fn odd_traces_are_fitted_or_refused() {
    let ping_pong = "0 malloc a 64\n1 free a\n1 malloc b 9000\n0 free b\n".repeat(300);
    for script in ["malloc a 1", "malloc a 0\nrealloc a 5\nfree a", "1 calloc a 64 64\n1 exit\n2 free a", &ping_pong] {
        let fitted = in_a_file(script, fit).unwrap_or_else(|error| panic!("{error}"));
        assert!(fitted.mismatch() < 2.1, "{}", fitted.text);
    }
    assert!(fit("git-log").unwrap().mismatch() < 1.25);
    assert!(fit("cache").err().unwrap().to_string().ends_with("this takes a trace"));
    assert!(in_a_file("print\nmalloc a 0", fit).err().unwrap().to_string().ends_with("no allocation in it"));
}

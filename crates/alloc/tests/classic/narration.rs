use std::io::{self, Write};

use heapquake_alloc::classic::{Ledger, NarratedLedger};

/// Takes a few bytes at a time and yields, so that lines would tear if the lock did not cover them.
struct Slow(Vec<u8>);

impl Write for Slow {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        std::thread::yield_now();
        self.0.write(&bytes[..bytes.len().min(40)])
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

const ROUNDS: usize = 60;

fn size(owner: u32, round: usize) -> usize {
    1 + (owner as usize * 7 + round * 13) % 60
}

#[test]
fn each_printed_layout_follows_from_the_one_before() {
    let shared = NarratedLedger::new(100, Slow(Vec::new()));
    std::thread::scope(|scope| {
        for owner in 0..8 {
            let shared = &shared;
            scope.spawn(move || {
                for round in 0..ROUNDS {
                    _ = shared.free(owner, shared.malloc(owner, size(owner, round)).unwrap_or(0));
                }
            });
        }
    });
    let printed = String::from_utf8(shared.finish().unwrap().0).unwrap();
    let lines: Vec<&str> = printed.lines().collect();
    assert_eq!((&lines[..2], lines.len()), (&["Memory initialized", "[-1][100][0]"][..], 2 + 8 * ROUNDS * 4));

    // Replays the operations in the printed order. Each thread's next one is known.
    let (mut replay, mut done, mut indexes) = (Ledger::new(100), [0; 8], [0; 8]);
    for pair in lines[2..].chunks(2) {
        let thread: usize = pair[0].split("thread ").nth(1).unwrap()[..1].parse().unwrap();
        let owner = thread as u32;
        let told = if done[thread] % 2 == 0 {
            let outcome = replay.malloc(owner, size(owner, done[thread] / 2));
            indexes[thread] = outcome.unwrap_or(0);
            outcome.map(|_| format!("Allocated for thread {owner}"))
        } else {
            replay.free(owner, indexes[thread]).map(|()| format!("Freed for thread {owner}"))
        };
        done[thread] += 1;
        assert_eq!(pair, [told.unwrap_or_else(|refusal| refusal.to_string()), replay.to_string()]);
    }
}

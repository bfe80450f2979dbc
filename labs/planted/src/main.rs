//! Prints how often the default check catches each race that is planted here, and whether its mended twin passes.

use std::alloc::GlobalAlloc;
use std::time::{Duration, Instant};

use heapquake_driver::Check;
use planted_allocators::{DoubleInit, FreeListAba, LostRemoteFree, OrphanAba};

fn row<Faulty: GlobalAlloc + Sync, Sound: GlobalAlloc + Sync>(name: &str, seeds: u64, faulty: fn() -> Faulty, sound: fn() -> Sound) {
    let (mut caught, mut script, started) = (0, String::new(), Instant::now());
    for seed in 1..=seeds {
        // Only the first catch is shrunk.
        let shrink_time = Duration::from_secs(if script.is_empty() { 15 } else { 0 });
        let Err(fault) = Check::new().seed(1000 * seed).fail_fast(true).shrink_time(shrink_time).run_fresh(faulty) else { continue };
        caught += 1;
        if let Some(shrunk) = fault.shrunk.filter(|_| script.is_empty()) {
            let words = || shrunk.script.lines().filter_map(|line| line.split(' ').nth(1));
            let calls = words().filter(|word| !["hold", "resume", "start", "exit"].contains(word)).count();
            let holds = words().filter(|&word| word == "hold").count();
            script = format!("{}: {calls} calls, {holds} holds, replays {}/{}", fault.kind, shrunk.reproduced, shrunk.tries);
        }
    }
    let seconds = started.elapsed().as_secs_f64() / seeds as f64;
    let twin = Check::new().run_fresh(sound).map_or_else(|fault| format!("{}: {}", fault.kind, fault.message), |()| "passes".to_owned());
    println!("| {name} | {caught}/{seeds} | {seconds:.1} | {script} | {twin} |");
}

fn main() {
    let seeds = std::env::args().nth(1).and_then(|seeds| seeds.parse().ok()).unwrap_or(5);
    println!("| Race | Caught | Mean seconds | Script | Mended |\n|---|---|---|---|---|");
    row("FreeListAba", seeds, FreeListAba::<false>::new, FreeListAba::<true>::new);
    row("OrphanAba", seeds, OrphanAba::<false>::new, OrphanAba::<true>::new);
    row("DoubleInit", seeds, DoubleInit::<false>::new, DoubleInit::<true>::new);
    row("LostRemoteFree", seeds, LostRemoteFree::<false>::new, LostRemoteFree::<true>::new);
}

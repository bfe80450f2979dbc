//! What the benchmarks have in common.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};

/// The median of one figure from each round, and their range.
pub fn summary(rounds: impl IntoIterator<Item = f64>) -> String {
    let mut rounds: Vec<f64> = rounds.into_iter().collect();
    rounds.sort_by(f64::total_cmp);
    format!("{:.2} ({:.2} to {:.2})", rounds[rounds.len() / 2], rounds[0], rounds[rounds.len() - 1])
}

/// Seeded draws for the loop that all fixed regions are measured with.
pub struct Draws(Xoshiro256PlusPlus);

impl Draws {
    pub fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    pub fn below(&mut self, bound: usize) -> usize {
        ((u64::from(self.0.next_u32()) * bound as u64) >> 32) as usize
    }

    /// Log-uniform from 16 to 4096.
    pub fn size(&mut self) -> usize {
        (16.0 * 256f64.powf(self.below(1 << 24) as f64 / f64::from(1 << 24))) as usize
    }
}

/// A heap, as the loop sees it. Every request is aligned to 8.
pub trait Contender {
    fn malloc(&mut self, size: usize) -> *mut u8;

    /// # Safety
    /// `block` is live, with `size` bytes.
    unsafe fn free(&mut self, block: *mut u8, size: usize);
}

/// Frees a random slot, allocates in it and touches a byte. Returns the nanoseconds for each call.
/// `ready` is called between the warm-up and the timed part.
pub fn churn(heap: &mut impl Contender, live: usize, pairs: usize, seed: u64, ready: impl FnOnce()) -> f64 {
    let mut draws = Draws::new(seed);
    let mut slots: Vec<_> = (0..live).map(|_| draws.size()).map(|size| (heap.malloc(size), size)).collect();
    let plan: Vec<(u32, u32)> = (0..2 * pairs).map(|_| (draws.below(live) as u32, draws.size() as u32)).collect();
    let mut play = |plan: &[(u32, u32)]| {
        for &(slot, size) in plan {
            let slot = &mut slots[slot as usize];
            // SAFETY: each slot holds a live block, and the heap is large enough for every request.
            unsafe {
                heap.free(slot.0, slot.1);
                *slot = (heap.malloc(size as usize), size as usize);
                slot.0.write_volatile(1);
            }
        }
    };
    play(&plan[..pairs]);
    ready();
    let started = std::time::Instant::now();
    play(&plan[pairs..]);
    started.elapsed().as_nanos() as f64 / (2 * pairs) as f64
}

pub const FILL_REGION: usize = 16 << 20;

/// The percentage of `FILL_REGION` that is live at the first failure, when 51% of calls allocate.
pub fn fill(heap: &mut impl Contender, seed: u64) -> f64 {
    let (mut draws, mut live) = (Draws::new(seed), Vec::new());
    loop {
        if live.is_empty() || draws.below(100) < 51 {
            let size = draws.size();
            match heap.malloc(size) {
                block if block.is_null() => break,
                block => live.push((block, size)),
            }
        } else {
            let (block, size) = live.swap_remove(draws.below(live.len()));
            // SAFETY: it was live.
            unsafe { heap.free(block, size) };
        }
    }
    100.0 * live.iter().map(|&(_, size)| size).sum::<usize>() as f64 / FILL_REGION as f64
}

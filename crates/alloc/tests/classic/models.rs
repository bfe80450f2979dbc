//! Each model is the rules as they are written, on a plain vector.

use heapquake_alloc::classic::{ExactSlab, FreeList, Ledger, Paged};
use heapquake_alloc::{Buddy, Geometry, Split};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::{blocks, region};

#[derive(Clone, Copy, Debug)]
enum Step {
    Malloc(usize),
    Free(usize),
    /// A realloc where there is one.
    Resize(usize, usize),
    /// A merge or a shrink.
    Tidy,
}

fn script(largest: usize) -> impl Strategy<Value = Vec<Step>> {
    let size = move || prop_oneof![1..40usize, 1..largest / 10, 1..largest];
    let step = prop_oneof![
        5 => size().prop_map(Step::Malloc),
        4 => any::<usize>().prop_map(Step::Free),
        2 => (any::<usize>(), size()).prop_map(|(which, size)| Step::Resize(which, size)),
        1 => Just(Step::Tidy),
    ];
    prop::collection::vec(step, 0..200)
}

fn pick<T>(live: &mut Vec<T>, which: usize) -> Option<T> {
    (!live.is_empty()).then(|| live.swap_remove(which % live.len()))
}

#[derive(Clone)]
struct NaivePaged {
    header: usize,
    page: usize,
    limit: usize,
    /// Room, and the size asked for unless it is free.
    list: Vec<(usize, Option<usize>)>,
}

impl NaivePaged {
    fn start(&self, place: usize) -> usize {
        self.list[..place].iter().map(|(room, _)| self.header + room).sum()
    }

    fn place(&self, offset: usize) -> usize {
        (0..).find(|&place| self.start(place) + self.header == offset).unwrap()
    }

    fn occupy(&mut self, place: usize, size: usize) -> Option<usize> {
        let room = self.list[place].0;
        self.list[place].1 = Some(size);
        if room > size + self.header {
            self.list[place].0 = size;
            self.list.insert(place + 1, (room - size - self.header, None));
        }
        Some(self.start(place) + self.header)
    }

    fn absorb(&mut self, place: usize) {
        self.list[place].0 += self.header + self.list.remove(place + 1).0;
    }

    fn malloc(&mut self, size: usize) -> Option<usize> {
        let fits = (0..self.list.len()).filter(|&place| self.list[place].1.is_none() && self.list[place].0 >= size);
        if let Some(place) = fits.min_by_key(|&place| self.list[place].0) {
            return self.occupy(place, size);
        }
        let added = (size + self.header).next_multiple_of(self.page);
        (self.start(self.list.len()) + added <= self.limit).then(|| self.list.push((added - self.header, None)))?;
        self.occupy(self.list.len() - 1, size)
    }

    fn free(&mut self, offset: usize) {
        let place = self.place(offset);
        self.list[place].1 = None;
        if matches!(self.list.get(place + 1), Some((_, None))) {
            self.absorb(place);
        }
        if place > 0 && self.list[place - 1].1.is_none() {
            self.absorb(place - 1);
        }
    }

    fn realloc(&mut self, offset: usize, size: usize) -> Option<usize> {
        let (place, mut trial) = (self.place(offset), self.clone());
        if matches!(trial.list.get(place + 1), Some((_, None))) {
            trial.absorb(place);
        }
        let placed = if trial.list[place].0 >= size {
            trial.occupy(place, size)
        } else {
            trial = self.clone();
            trial.free(offset);
            trial.malloc(size)
        };
        placed.inspect(|_| *self = trial)
    }
}

struct NaiveBuddy {
    header: usize,
    min_block: usize,
    split: Split,
    /// Offset, size, and whether it is free.
    list: Vec<(usize, usize, bool)>,
}

impl NaiveBuddy {
    fn malloc(&mut self, size: usize) -> Option<usize> {
        let wanted = (size + self.header).next_power_of_two().max(self.min_block);
        let fits = (0..self.list.len()).filter(|&place| self.list[place].2 && self.list[place].1 >= wanted);
        let rank = |size| if self.split == Split::Lowest { usize::from(size != wanted) } else { size };
        let place = fits.min_by_key(|&place| rank(self.list[place].1))?;
        while self.list[place].1 > wanted {
            self.list[place].1 /= 2;
            self.list.insert(place + 1, (self.list[place].0 + self.list[place].1, self.list[place].1, true));
        }
        self.list[place].2 = false;
        Some(self.list[place].0 + self.header)
    }

    fn free(&mut self, offset: usize) {
        self.list.iter_mut().find(|block| block.0 + self.header == offset).unwrap().2 = true;
        let joinable = |pair: &[(usize, usize, bool)]| {
            pair[0].2 && pair[1].2 && pair[0].1 == pair[1].1 && pair[0].0.is_multiple_of(2 * pair[0].1)
        };
        while let Some(place) = self.list.windows(2).position(joinable) {
            self.list[place].1 += self.list.remove(place + 1).1;
        }
    }
}

/// The heap's size, its geometry, and a model of it.
fn buddies() -> impl Strategy<Value = (usize, usize, usize, Split)> {
    let shapes =
        prop::sample::select(&[(1 << 20, 4, 1024), (8 << 20, 8, 512), (1 << 16, 0, 16), (1 << 18, 100, 32)][..]);
    (shapes, prop::sample::select(&[Split::Smallest, Split::Lowest][..]))
        .prop_map(|(shape, split)| (shape.0, shape.1, shape.2, split))
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::with_cases(100) })]

    #[test]
    fn ledger(steps in script(200)) {
        // For each byte, the index and the owner of its block.
        let (mut ledger, mut bytes, mut live) = (Ledger::new(1000), [None; 1000], Vec::new());
        for (owner, step) in (0..5).cycle().zip(steps) {
            if let Step::Malloc(size) = step {
                let expected = bytes.windows(size).position(|run| run.iter().all(Option::is_none));
                assert_eq!(ledger.malloc(owner, size).ok(), expected);
                expected.inspect(|&index| bytes[index..index + size].fill(Some((index, owner))));
                live.extend(expected.map(|index| (index, owner, size)));
            } else if let Step::Free(which) = step && let Some((index, owner, size)) = pick(&mut live, which) {
                assert!(ledger.free(owner + 1, index).is_err() && ledger.free(owner, index).is_ok());
                bytes[index..index + size].fill(None);
            }
            let runs = bytes.chunk_by(|one, other| one == other).map(|run| (run[0].map(|(_, owner)| owner), run.len()));
            assert!(ledger.entries().iter().map(|entry| (entry.owner, entry.size)).eq(runs));
        }
    }

    #[test]
    fn paged(steps in script(9000), header in 12..64usize, page in prop::sample::select(&[100, 1024, 4096][..])) {
        let mut heap = Paged::with_sizes(region(60_000), header, page).unwrap();
        let (mut model, mut live) = (NaivePaged { header, page, limit: 60_000, list: Vec::new() }, Vec::new());
        for step in steps {
            match step {
                Step::Malloc(size) => {
                    let expected = model.malloc(size);
                    assert_eq!(heap.malloc(size), expected);
                    live.extend(expected);
                }
                Step::Free(which) => _ = pick(&mut live, which).map(|offset| (model.free(offset), heap.free(offset).unwrap())),
                Step::Resize(which, size) => if let Some(offset) = pick(&mut live, which) {
                    let expected = model.realloc(offset, size);
                    assert_eq!(heap.realloc(offset, size), Ok(expected));
                    live.push(expected.unwrap_or(offset));
                },
                Step::Tidy => if let Some((room, None)) = model.list.last_mut() {
                    assert_eq!(heap.shrink(), *room / page);
                    *room %= page;
                },
            }
            let shown = model.list.iter().enumerate().map(|(place, &(room, asked))| (model.start(place), asked.unwrap_or(room), asked.is_none()));
            assert_eq!(blocks(&heap), shown.collect::<Vec<_>>());
        }
    }

    #[test]
    fn buddy(steps in script(100_000), (len, header, min_block, split) in buddies()) {
        let mut heap = Buddy::with_geometry(region(len), Geometry::default().header(header).min_block(min_block).split(split)).unwrap();
        let (mut model, mut live) = (NaiveBuddy { header, min_block, split, list: vec![(0, len, true)] }, Vec::new());
        for step in steps {
            if let Step::Malloc(size) = step {
                let expected = model.malloc(size);
                assert_eq!(heap.malloc(size), expected);
                live.extend(expected);
            } else if let Step::Free(which) = step && let Some(offset) = pick(&mut live, which) {
                model.free(offset);
                heap.free(offset).unwrap();
            }
            assert_eq!(blocks(&heap), model.list);
        }
    }

    #[test]
    fn exact_slab(steps in script(100), (len, header, min_block, split) in buddies(), objects in 1..6usize) {
        let geometry = Geometry::default().header(header).min_block(min_block).split(split);
        let mut heap = ExactSlab::with_geometry(region(len), geometry, objects).unwrap();
        let mut buddy = NaiveBuddy { header, min_block, split, list: vec![(0, len, true)] };
        // Each object as its payload's offset, its slab's offset and its size.
        let mut live: Vec<(usize, usize, usize)> = Vec::new();
        for step in steps {
            if let Step::Malloc(seed) = step {
                let size = [1, 20, 100, 5000][seed % 4];
                let slots = |slab: usize| (0..objects).map(move |slot| (slab + slot * (size + header) + header, slab, size));
                let vacant = live.iter().filter(|object| object.2 == size).flat_map(|object| slots(object.1)).filter(|slot| !live.contains(slot));
                let expected = vacant.min().or_else(|| slots(buddy.malloc(objects * (size + header))?).next());
                assert_eq!(heap.malloc(size), expected.map(|object| object.0));
                live.extend(expected);
            } else if let Step::Free(which) = step && let Some((offset, slab, _)) = pick(&mut live, which) {
                heap.free(offset).unwrap();
                if live.iter().all(|object| object.1 != slab) {
                    buddy.free(slab);
                }
            }
            assert_eq!(blocks(&heap).iter().filter(|block| !block.2).count(), live.len());
        }
    }

    #[test]
    fn free_list(steps in script(1000), len in 32..6000usize) {
        // Cells and blocks as offset and whole extent.
        let (mut heap, mut cells, mut live) = (FreeList::new(region(len)).unwrap(), vec![(8, len - 8)], Vec::new());
        for step in steps {
            match step {
                Step::Malloc(size) => {
                    let wanted = (size.next_multiple_of(8) + 8).max(24);
                    let taken = cells.iter().position(|cell| cell.1 >= wanted).map(|place| match cells[place] {
                        (offset, extent) if extent - wanted >= 24 => {
                            cells[place] = (offset + wanted, extent - wanted);
                            (offset, wanted)
                        }
                        _ => cells.remove(place),
                    });
                    assert_eq!(heap.malloc(size), taken.map(|block| block.0 + 8));
                    live.extend(taken);
                }
                Step::Free(which) | Step::Resize(which, _) => if let Some(block) = pick(&mut live, which) {
                    heap.free(block.0 + 8).unwrap();
                    cells.push(block);
                    cells.sort_unstable();
                },
                Step::Tidy => {
                    heap.merge();
                    let touching = cells.chunk_by(|one, other| one.0 + one.1 == other.0);
                    cells = touching.map(|run| (run[0].0, run.iter().map(|cell| cell.1).sum())).collect();
                }
            }
            assert_eq!(heap.cells(), cells.iter().map(|&(offset, extent)| (offset, extent - 24)).collect::<Vec<_>>());
            assert_eq!(blocks(&heap).len(), cells.len() + live.len());
        }
    }
}

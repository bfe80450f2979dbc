//! The corners of the contract, as scripts.

use super::variety::Limits;
use crate::plan::Align;
use crate::workload::event::{Action, Event};
use crate::workload::script::Script;

const NATURAL: Align = Align::NATURAL;

#[derive(Default)]
struct Writer {
    events: Vec<Event>,
    names: u32,
}

impl Writer {
    fn on(&mut self, name: u32, action: Action) {
        self.events.push(Event { thread: 0, name, action });
    }

    fn allocate(&mut self, action: Action) -> u32 {
        self.names += 1;
        self.on(self.names, action);
        self.names
    }

    fn malloc(&mut self, size: u64) -> u32 {
        self.allocate(Action::Malloc { size, align: NATURAL })
    }

    /// Makes the allocations, and then frees them all.
    fn together(&mut self, actions: impl IntoIterator<Item = Action>) {
        let names: Vec<u32> = actions.into_iter().map(|action| self.allocate(action)).collect();
        names.into_iter().for_each(|name| self.on(name, Action::Free));
    }
}

/// Sizes that wrap around when a header is added, when they are rounded, or when they are cut to 32 bits.
fn impossible_sizes() -> impl Iterator<Item = u64> {
    let below = [0, 1, 7, 8, 15, 16, 24, 32, 64, 128, 4095, 4096, 65_535, 1 << 21, 1 << 26];
    let near_limits = [u64::MAX, u64::MAX / 2].into_iter().flat_map(move |limit| below.map(|less| limit - less));
    near_limits.chain([1 << 63, (1 << 63) + 64, 1 << 62, (1 << 56) + 64, (1 << 48) + 64])
}

/// Sizes of zero, sizes that cannot be met, products that overflow, and reallocs that must fail.
pub(super) fn sizes(limits: Limits) -> Script {
    let mut script = Writer::default();
    let empty = [
        Action::Malloc { size: 0, align: NATURAL },
        Action::CallocArray { count: 0, size: 8 },
        Action::CallocArray { count: u64::MAX, size: 0 },
        Action::Malloc { size: 1, align: NATURAL },
    ];
    script.together(empty.repeat(3));
    for (from, to) in [(0, 100), (100, 0), (0, 0)] {
        let name = script.malloc(from);
        script.on(name, Action::Realloc { size: to });
        script.on(name, Action::Free);
    }
    // Twice, so that the second time gets used memory.
    script.together(
        [(3, 5), (100, 24), (7, 1000)].repeat(2).into_iter().map(|(count, size)| Action::CallocArray { count, size }),
    );
    script.together([(3, 5), (100, 24), (7, 1000)].map(|(count, size)| Action::CallocArray { count, size }));

    for (count, size) in
        [(2, 1 << 63), (2, (1 << 63) + 8), (1 << 32, 1 << 32), ((1 << 60) + 1, 16), (u64::MAX, u64::MAX)]
    {
        script.together([Action::CallocArray { count, size }, Action::CallocArray { count: size, size: count }]);
    }
    for size in impossible_sizes() {
        let aligned = Align::new(4096.min(limits.max_align)).unwrap_or(NATURAL);
        script.together(
            [NATURAL, aligned]
                .into_iter()
                .flat_map(|align| [Action::Malloc { size, align }, Action::Calloc { size, align }]),
        );
        for kept in [24, 5000, 300_000] {
            let name = script.malloc(kept);
            script.on(name, Action::Realloc { size });
            // If the failed realloc freed the block, this gets it.
            script.together([Action::Malloc { size: kept, align: NATURAL }]);
            script.on(name, Action::Free);
        }
    }
    script.events.into()
}

/// Every alignment up to 4 MiB, with awkward sizes. `request` makes the call.
pub(super) fn alignments(limits: Limits, request: fn(u64, Align) -> Action) -> Script {
    let mut script = Writer::default();
    for bytes in (0..=22).map(|power| 1 << power).filter(|&bytes| bytes <= limits.max_align.min(limits.largest)) {
        let sizes = [0, 1, 24, bytes - 1, bytes, bytes, bytes + 1, 3 * bytes / 2, 2 * bytes, 100_001];
        let spacer = Action::Malloc { size: 40, align: NATURAL };
        script
            .together(sizes.into_iter().flat_map(|size| [request(size, Align::new(bytes).unwrap_or(NATURAL)), spacer]));
    }
    script.events.into()
}

/// Writes every byte that `malloc_usable_size` reports, with neighbours on both sides.
pub(super) fn usable_sizes(limits: Limits) -> Script {
    let mut script = Writer::default();
    for size in (0..=130).chain((8..=20).flat_map(|power| [(1 << power) - 1, 1 << power, (1 << power) + 1])) {
        let aligned = Action::Malloc { size, align: Align::new(64.min(limits.max_align)).unwrap_or(NATURAL) };
        let names = [script.malloc(size), script.malloc(size), script.allocate(aligned), script.malloc(size)];
        script.on(names[3], Action::Realloc { size: size / 2 + 1 });
        [Action::Usable, Action::Free]
            .into_iter()
            .for_each(|action| names.into_iter().for_each(|name| script.on(name, action)));
    }
    script.events.into()
}

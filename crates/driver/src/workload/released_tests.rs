//! Stored results are compared by a hash of their profile. So a released profile must keep both its hash and its calls.

use std::hash::{Hash, Hasher};

use super::profile::Length;
use super::{Shape, Workload};

/// Hashes of the profile's fingerprints and of its plans, at several thread counts.
fn digests(name: &str) -> (u32, u32) {
    let recipe = Workload::load(name).unwrap().recipe().unwrap();
    let (mut fingerprints, mut plans) = (fnv::FnvHasher::default(), fnv::FnvHasher::default());
    for (threads, ops) in [(2, 30_001), (3, 500), (8, 20_000)] {
        let shape = Shape { threads, seed: 7, length: Some(Length::Ops(ops)), heap_size: recipe.heap_size(threads) };
        (recipe.fingerprint(shape), recipe.live_bytes(threads, shape.heap_size)).hash(&mut fingerprints);
        let plan = recipe.plan(shape);
        plan.channels.hash(&mut plans);
        for program in &plan.programs {
            (&program.ops, program.prelude, program.slots, program.filled, program.warm).hash(&mut plans);
            (&program.outgoing, &program.incoming).hash(&mut plans);
            program.round.iter().for_each(|segment| (&segment.ops, segment.repeats).hash(&mut plans));
            // A producer may stop before or after it has handed its last block over.
            if name != "producer-consumer" {
                (program.end, &program.audits).hash(&mut plans);
            }
        }
    }
    (fingerprints.finish() as u32, plans.finish() as u32)
}

#[test]
fn released_profiles_keep_their_hashes_and_their_calls() {
    let released = [
        ("small-churn", (0xc0fc2916, 0xc957d940)),
        ("mixed-sizes", (0x4f51757e, 0xb4256737)),
        ("producer-consumer", (0x960a4cc5, 0xc4ea6d62)),
        ("server", (0xbb313a56, 0x3b9f4f70)),
        ("growing-buffers", (0xaed19cc6, 0x364f2c58)),
        ("alignment", (0x5a89e49a, 0x5520c54d)),
        ("fragmentation", (0x6e1a2d98, 0x0853db2a)),
        ("large-blocks", (0x0b4a24af, 0x3c7ee901)),
        ("bursts", (0x2598f913, 0x78631fda)),
        ("exhaustion", (0x741f2ee9, 0xc8ad74e6)),
        ("ageing", (0x5836dcbf, 0x6dabf9d3)),
        ("sleeping-pool", (0xe1a89632, 0x2447104d)),
        ("false-sharing", (0xdb9e3f4e, 0xabf34aaa)),
        ("huge-buffers", (0x46b2addb, 0x20579240)),
        ("sparse-buffers", (0xea6333a2, 0xf41f20fb)),
    ];
    assert_eq!(released.map(|(name, _)| (name, digests(name))), released);
}

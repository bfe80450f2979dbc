set positional-arguments

# List the recipes
default:
    @just --list

# Compare allocators; arguments go to `heapquake run`
run *arguments:
    cargo run --release -- run "$@"

# Look for faults; arguments go to `heapquake check`
check *arguments:
    cargo run --release -- check "$@"

# Run every test, the loom models included
test:
    cargo test --workspace

# Run the loom models and their weakened twins alone
loom:
    cargo test -p heapquake-alloc --lib loom_

# Check formatting and lints, and that the heaps build without std
lint:
    cargo fmt --check
    cargo clippy --workspace --all-targets -- -D warnings
    cargo check --workspace
    cargo clippy -p heapquake-alloc --no-default-features -- -D warnings

# Run the benchmarks, on an otherwise idle machine
bench:
    cargo bench -p heapquake --bench harness

# Find the known bugs in published allocators, check current releases, and confirm each finding
published:
    for lab in faulty current; do for verb in run test; do \
        cargo $verb --release --locked --manifest-path labs/published/$lab/Cargo.toml \
            --target-dir labs/published/target || exit; \
    done; done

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

# Open the page in headless Chromium, and the histogram log in Python's hdrhistogram
test-reports:
    cargo build --release
    test -d target/python || python3 -m venv target/python
    target/python/bin/pip install --quiet --disable-pip-version-check -r crates/cli/tests/reports/requirements.txt
    target/python/bin/python crates/cli/tests/reports/read_elsewhere.py target/release/heapquake target/reports

# Run the loom models and their weakened twins alone
loom:
    cargo test -p heapquake-alloc --lib loom_

# Check formatting and lints, and that the heaps build without std
lint:
    cargo fmt --check
    cargo clippy --workspace --all-targets -- -D warnings
    cargo check --workspace
    cargo clippy -p heapquake-alloc --no-default-features -- -D warnings
    cargo clippy -p heapquake-alloc --features portable -- -D warnings

# Run the benchmarks, on an otherwise idle machine
bench:
    cargo bench -p heapquake --bench harness

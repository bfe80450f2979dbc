set positional-arguments

peers := "cargo run --release --manifest-path labs/peers/Cargo.toml --target-dir target"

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
    rustfmt --check --edition 2024 crates/cli/shim/lib.rs
    cargo clippy --workspace --all-targets -- -D warnings
    cargo check --workspace
    cargo clippy -p heapquake-alloc --no-default-features -- -D warnings
    cargo clippy -p heapquake-alloc --features portable -- -D warnings

# Run every benchmark, on an otherwise idle machine
bench: bench-harness bench-traces bench-regions bench-general bench-processes

# What the harness costs, and how the strategies scale
bench-harness:
    cargo bench -p heapquake --bench harness

# What recording costs, and how fast and how large replay is
bench-traces:
    cargo bench -p heapquake --bench traces

# The strategies against talc, rlsf and others
bench-regions:
    {{ peers }} --bin regions

# The thread-cached heap against mimalloc, snmalloc, tcmalloc, jemalloc and glibc
bench-general: (install "libjemalloc2" "libtcmalloc-minimal4")
    cargo build --release -p heapquake-malloc
    labs/peers/build-libraries.sh target/peers
    GLIBC_TUNABLES=glibc.rtld.optional_static_tls=1048576 {{ peers }} --bin general -- \
        target/release/libheapquake_malloc.so target/peers/libmimalloc3.so target/peers/libsnmalloc.so tcmalloc jemalloc system

# The shared-memory heap against Boost.Interprocess
bench-processes: (install "libboost1.81-dev")
    mkdir -p target/peers
    c++ -O3 -DNDEBUG -shared -fPIC labs/peers/boost.cpp -o target/peers/libboost_heap.so
    {{ peers }} --bin processes -- target/peers/libboost_heap.so

# Install the Debian packages that are missing
[private]
install *packages:
    #!/usr/bin/env bash
    set -euo pipefail
    dpkg --status "$@" >/dev/null 2>&1 && exit
    as_root=$([[ $(id -u) == 0 ]] || echo sudo)
    $as_root apt-get update -qq
    $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"

# Find the known bugs in published allocators, check current releases, and confirm each finding
published:
    for lab in faulty current; do for verb in run test; do \
        cargo $verb --release --locked --manifest-path labs/published/$lab/Cargo.toml \
            --target-dir labs/published/target || exit; \
    done; done

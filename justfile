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
test-reports heapquake="target/release/heapquake":
    test "$1" != target/release/heapquake || cargo build --release
    test -d target/python || python3 -m venv target/python
    target/python/bin/pip install --quiet --disable-pip-version-check -r crates/cli/tests/reports/requirements.txt
    target/python/bin/python crates/cli/tests/reports/read_elsewhere.py "$1" target/reports

# Install from `cargo package` into target/installed, and try the result in an empty folder
test-install:
    #!/usr/bin/env bash
    set -euo pipefail
    cargo fetch --locked
    rm -rf target/package
    cargo package --workspace --no-verify --allow-dirty --quiet
    folder=$(mktemp -d)
    trap 'rm -rf "$folder"' EXIT
    for package in target/package/*.crate; do tar -xmf "$package" -C "$folder"; done
    # The packages name each other by version, and these patches stand in for a registry.
    patch() { echo "patch.crates-io.$1.path='$(echo "$folder/$1"-[0-9]*)'"; }
    cargo install --offline --force --path "$folder"/heapquake-[0-9]* --root target/installed --target-dir target \
        --config "$(patch heapquake-alloc)" --config "$(patch heapquake-driver)"
    PATH=$PWD/target/installed/bin:$PATH
    mkdir "$folder/empty" && cd "$folder/empty"
    heapquake record -o sort.trace -- sort /etc/passwd >/dev/null
    heapquake run sort.trace mixed-sizes git-log -a tlsf -a system --ops 100k --repeat 1

# Run the loom models and their weakened twins alone
loom:
    cargo test -p heapquake-alloc --lib loom_

# Break the atomic code one change at a time, and list the changes that the models miss
mutations *arguments:
    python3 labs/mutations/mutate.py "$@"

# Check formatting and lints, and that the heaps build without std
lint:
    cargo fmt --check
    rustfmt --check --edition 2024 crates/cli/shim/lib.rs
    cargo clippy --workspace --all-targets -- -D warnings
    cargo check --workspace
    cargo clippy -p heapquake-alloc --no-default-features -- -D warnings
    cargo clippy -p heapquake-alloc --features portable -- -D warnings

# Run every benchmark, on an otherwise idle machine
bench: bench-harness bench-gate bench-traces bench-regions bench-general bench-processes

# What the harness costs, and how the strategies scale
bench-harness:
    cargo bench -p heapquake --bench harness

# How often `compare` raises a false alarm, and how often it finds a 2× slowdown
bench-gate:
    cargo bench -p heapquake --bench gate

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

# Measure results/reference anew, on an otherwise idle machine
reference: (install "libjemalloc2" "libtcmalloc-minimal4")
    cargo build --release
    rm -rf target/reference
    target/release/heapquake run --out target/reference --repeat 5 --budget 200ms \
        -a thread-cached -a system -a jemalloc -a tcmalloc -a tlsf+arenas -a tlsf+spin -a tlsf -a slab -a buddy -a first-fit
    mkdir -p results/reference
    cp target/reference/*/result.json target/reference/*/report.html results/reference
    for format in md svg; do target/release/heapquake report results/reference -o results/reference/report.$format; done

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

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

# Run the tests, the loom models included
test:
    cargo test --workspace

# Build each release's examples and tests against today's code, and run the tests that today's do not cover
test-releases *options:
    python3 -B .ci/test_fingerprints.py
    .ci/releases "$@"

# Open the page in headless Chromium, and the histogram log in Python and Java
test-reports heapquake="target/release/heapquake": report-readers
    test "$1" != target/release/heapquake || cargo build --release
    target/python/bin/python crates/cli/tests/reports/read_elsewhere.py "$1" target/reports

# Install the Python packages that `test-reports` needs
[private]
report-readers:
    test -d target/python || python3 -m venv target/python
    target/python/bin/pip install --quiet --disable-pip-version-check -r crates/cli/tests/reports/requirements.txt

# Install from `cargo package` into target/installed, and try the result in an empty folder. Options go to `cargo install`
test-install *options:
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
    cargo install "$@" --force --path "$folder"/heapquake-[0-9]* --root target/installed --offline --target-dir target \
        --config "$(patch heapquake-alloc)" --config "$(patch heapquake-driver)"
    PATH=$PWD/target/installed/bin:$PATH
    mkdir "$folder/empty" && cd "$folder/empty"
    heapquake record -o sort.trace -- sort /etc/passwd >/dev/null
    heapquake run sort.trace mixed-sizes git-log -a tlsf -a system --ops 100k --repeat 1
    heapquake check random -a system --seeds 1
    heapquake try -a system --rounds 2 -- sort /etc/passwd

# Open a Rust plug-in that has `ThreadCached` and much thread-local storage. Outside the workspace, it has no `static-tls`
test-plugin:
    cargo build --manifest-path labs/plugin/Cargo.toml --locked --target-dir target
    python3 -c 'import ctypes; assert ctypes.CDLL("target/debug/libplugin.so").count() == 8192'

# Run the loom models and their weakened twins alone
loom:
    cargo test -p heapquake-alloc --lib loom_
    cargo test -p heapquake-driver --lib loom_
    cargo test -p heapquake --test ring_models

# Break the atomic code one change at a time, and list the changes that the models miss
mutations *arguments:
    python3 labs/mutations/mutate.py "$@"

# Check formatting and lints, and that the heaps build without std
lint:
    cargo fmt --check
    rustfmt --check --edition 2024 crates/cli/shim/lib.rs crates/cli/probe/lib.rs
    cargo clippy --workspace --all-targets -- -D warnings
    cargo check --workspace
    cargo clippy -p heapquake-driver --no-default-features -- -D warnings
    cargo clippy -p heapquake-alloc --no-default-features -- -D warnings
    cargo clippy -p heapquake-alloc -- -D warnings
    cargo clippy -p heapquake-alloc --features portable -- -D warnings

# Run every benchmark, on an otherwise idle machine
bench: bench-harness bench-method bench-gate bench-traces bench-replays bench-regions bench-general bench-programs bench-processes

# How often the check catches each planted bug, what it covers, and whether it raises a false alarm
bench-checks: bench-planted bench-coverage bench-alarms

# The catch rates and times, for the planted bugs in C whose name or family matches, and for those in Rust
bench-planted pattern="": release
    labs/planted/catch.py target/release/heapquake "$1" --shrink
    cargo run --release --manifest-path labs/planted/Cargo.toml --target-dir target

# Coverage with and without steering, and the holds in a second
bench-coverage: release
    labs/published/c/build.sh target/libraries mimalloc-current snmalloc-current
    labs/planted/coverage.py target/release/heapquake target/libraries/libmimalloc-current.so target/libraries/libsnmalloc-current.so thread-cached

# Thirty seeds on each well-known allocator, past the faults that docs/findings.md lists
bench-alarms *options: release (install "libjemalloc2" "libtcmalloc-minimal4")
    #!/usr/bin/env bash
    set -euo pipefail
    labs/published/c/build.sh target/libraries mimalloc-current snmalloc-current
    options=("$@")
    check() { target/release/heapquake check --seeds 30 --out target/results "${options[@]}" -a "$@" | tail -n 1; }
    check system
    check thread-cached
    check jemalloc --allow error-code,misaligned,crash:refuse
    check tcmalloc --allow error-code,size-overflow:pvalloc
    check target/libraries/libmimalloc-current.so --allow error-code,crash:load
    check target/libraries/libsnmalloc-current.so --allow misaligned,size-overflow:pvalloc

# Whether the default run agrees with one twenty times as long, and `run` with a plain C program
bench-method: release (install "libjemalloc2")
    labs/peers/steady.py target/release/heapquake
    labs/published/c/build.sh target/libraries mimalloc-current
    labs/peers/plain.py target/release/heapquake /usr/lib/*/libjemalloc.so.2 "$PWD"/target/libraries/libmimalloc-current.so \
        "$PWD"/target/release/libheapquake_malloc.so

[private]
release:
    cargo build --release

# What the harness costs, and how the strategies scale
bench-harness:
    cargo bench -p heapquake --bench harness

# How often `compare` raises a false alarm, and how often it finds a small slowdown, rare stalls or a longer tail
bench-gate:
    cargo bench -p heapquake --bench gate

# What recording costs, and how fast and how large replay is
bench-traces:
    cargo bench -p heapquake --bench traces

# The memory of replays beside that of their programs
bench-replays: release (install "libjemalloc2" "libtcmalloc-minimal4" "git" "python3" "xz-utils" "zstd")
    labs/programs/replays.py target/release/heapquake

# The strategies against talc, rlsf and others
bench-regions:
    {{ peers }} --bin regions

# The thread-cached heap against mimalloc, snmalloc, tcmalloc, jemalloc and glibc, on the built-in workloads
bench-general: release (install "libjemalloc2" "libtcmalloc-minimal4")
    labs/published/c/build.sh target/libraries mimalloc-current snmalloc-current
    labs/peers/general.py target/release/heapquake target/release/libheapquake_malloc.so \
        target/libraries/libmimalloc-current.so target/libraries/libsnmalloc-current.so tcmalloc jemalloc system

# The same on whole programs; with --patterns on loops of calls, and with --hyperfine beside that tool
bench-programs *options: release (install "libjemalloc2" "libtcmalloc-minimal4" "lua5.4" "sqlite3" "python3" "gawk" "jq" "libxml2-utils" "redis-server" "hyperfine")
    labs/published/c/build.sh target/libraries mimalloc-current snmalloc-current
    labs/programs/compare.py target/release/heapquake target/release/libheapquake_malloc.so \
        target/libraries/libmimalloc-current.so target/libraries/libsnmalloc-current.so /usr/lib/*/libtcmalloc_minimal.so.4 /usr/lib/*/libjemalloc.so.2 "$@"

# The shared-memory heap and its queues against Boost.Interprocess and a Unix socket, and how long it keeps its lock
bench-processes: (install "libboost1.81-dev")
    mkdir -p target/peers
    c++ -O3 -DNDEBUG -shared -fPIC labs/peers/boost.cpp -o target/peers/libboost_heap.so
    {{ peers }} --bin processes -- target/peers/libboost_heap.so
    {{ peers }} --bin messages -- target/peers/libboost_heap.so
    {{ peers }} --bin lock_times

# Kill senders and receivers of a shared heap many times, and account for every message
kills count="100000":
    KILLS=$1 cargo test -p heapquake-alloc --test hand_off kills -- --nocapture

# Measure results/reference anew, on an otherwise idle machine
reference: (install "libjemalloc2" "libtcmalloc-minimal4")
    cargo build --release
    rm -rf target/reference
    target/release/heapquake run --all --out target/reference --repeat 3 --budget 500ms \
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

# Check every current allocator in docs/findings.md: `default` gives the default check, and `5m` a long one. It needs micromamba
survey duration="default": release (install "libjemalloc2" "libclang-rt-22-dev")
    #!/usr/bin/env bash
    set -euo pipefail
    labs/published/c/survey.sh target/release/heapquake target/libraries "$1"
    options=(--duration "$1")
    [[ $1 != default ]] || options=()
    # frusa names an unstable feature.
    RUSTC_BOOTSTRAP=frusa cargo run --release --locked --manifest-path labs/published/current/Cargo.toml \
        --target-dir labs/published/target -- "${options[@]}"

# Find the known bugs in published allocators, check current releases, and confirm each finding
published: (install "libjemalloc2" "libtcmalloc-minimal4" "libclang-rt-22-dev")
    #!/usr/bin/env bash
    set -euo pipefail
    cd labs/published
    lab() { cargo "$2" --locked --manifest-path "$1/Cargo.toml" --target-dir target "${@:3}"; }
    # frusa names an unstable feature.
    export RUSTC_BOOTSTRAP=frusa
    for name in faulty current; do lab $name run --release; lab $name test --release; done
    lab shapes-faulty run
    for test in shapes-faulty/tests/*.rs; do
        lab shapes-faulty test --no-run --test "$(basename "$test" .rs)"
        if lab shapes-faulty test --test "$(basename "$test" .rs)"; then echo "$test does not fail" && exit 1; fi
    done
    c/confirm.sh target/libraries

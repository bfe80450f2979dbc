#!/usr/bin/env bash
# Builds published releases of C and C++ allocators as malloc libraries for LD_PRELOAD.
#
#   build.sh OUT [NAME...]
#
# A name is an allocator and the version of the crate that carries its source, such as mimalloc-0.1.39, and the
# library is OUT/libNAME.so. Without names, the script builds the current releases and all that bugs.tsv names.
# It skips a library that is already there. These names are special:
#
#   mimalloc-current, snmalloc-current   These are copies of the newest releases.
#   mimalloc-VERSION-v2                  This is mimalloc 2 from a crate that carries both 2 and 3. The plain name is 3.
#   rpmalloc-0.2.3-mended                This is rpmalloc-0.2.3 with its two remote-free races closed.
#   conda                                This is a folder of conda-forge's builds of mimalloc, gperftools and oneTBB. It needs micromamba.
#   conda-mimalloc                       This is that mimalloc under the standard names.
set -euo pipefail
[[ $# -ge 1 ]] || { echo "usage: $0 OUT [NAME...]" >&2; exit 2; }
mkdir -p "$1"
out=$(realpath "$1")
shift
here=$(dirname "$(realpath "$0")")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

declare -A newest=([mimalloc]=0.1.49 [snmalloc]=0.7.6)
common=(-g -DNDEBUG -w -shared -fPIC -fvisibility=hidden -ftls-model=initial-exec -fno-builtin-malloc -pthread)

# Has cargo fetch the given version of a crate, and prints the folder that holds it.
source_of() {
    local project=$work/fetch
    mkdir -p "$project/src"
    touch "$project/src/lib.rs"
    cat >"$project/Cargo.toml" <<TOML
[package]
name = "fetch"
edition = "2021"
[workspace]
[dependencies]
$1 = { version = "=$2", default-features = false }
TOML
    cargo metadata --quiet --format-version 1 --manifest-path "$project/Cargo.toml" |
        grep -o "\"manifest_path\":\"[^\"]*/$1-[0-9][^\"/]*/Cargo.toml\"" | cut -d'"' -f4 | xargs -d'\n' dirname
}

# Each function that is named after an allocator takes a crate version and a variant, and writes $work/lib.so.
mimalloc() {
    local root
    root=$(source_of libmimalloc-sys "$1")/c_src/mimalloc
    if [[ -n $2 || -d $root/v3 ]]; then root+=/${2:-v3}; elif [[ -d $root/v2 ]]; then root+=/v2; fi
    nice cc -O3 "${common[@]}" -DMI_MALLOC_OVERRIDE -DMI_SHARED_LIB -DMI_SHARED_LIB_EXPORT -DMI_BUILD_RELEASE \
        -I"$root/include" "$root/src/static.c" -o "$work/lib.so"
}

snmalloc() {
    local crate override sources flags=(-std=c++20)
    [[ $1 != 0.2.* ]] || flags=(-std=c++17)
    crate=$(source_of snmalloc-sys "$1")
    override=$(dirname "$(find "$crate" -path '*/override/malloc.cc')")
    sources=("$override/new.cc")
    # In some releases new.cc includes malloc.cc.
    grep -q 'include "malloc.cc"' "$override/new.cc" || sources+=("$override/malloc.cc")
    [[ $(uname -m) != x86_64 ]] || flags+=(-mcx16)
    # The operators throw std::bad_alloc only in releases that mention it, and the others are built without exceptions.
    grep -q bad_alloc "$override/new.cc" || flags+=(-fno-exceptions)
    nice c++ -O3 "${common[@]}" "${flags[@]}" -fno-rtti \
        -DSNMALLOC_USE_WAIT_ON_ADDRESS=1 -DSNMALLOC_USE_PTHREAD_DESTRUCTORS -DSNMALLOC_HAS_LINUX_FUTEX_H \
        -DSNMALLOC_EXPORT='__attribute__((visibility("default")))' \
        -I"$override/.." -I"$override/../.." "${sources[@]}" -o "$work/lib.so" -Wl,-z,defs,--as-needed -latomic
}

rpmalloc() {
    local root
    root=$(source_of rpmalloc-sys "$1")/rpmalloc/rpmalloc
    if [[ $2 == mended ]]; then
        cp -r "$root" "$work/mended"
        root=$work/mended
        mend_rpmalloc "$root/rpmalloc.c"
    fi
    nice cc -O3 "${common[@]}" -D_GNU_SOURCE -DENABLE_OVERRIDE=1 -DENABLE_PRELOAD=1 \
        -I"$root" "$root/rpmalloc.c" -o "$work/lib.so" -ldl
}

jemalloc() {
    local crate
    crate=$(source_of tikv-jemalloc-sys "$1")
    cp -r "$crate/jemalloc" "$work/jemalloc"
    cp "$crate/configure/configure" "$work/jemalloc"
    (cd "$work/jemalloc" && sh configure --with-version="${crate##*+}" && nice make -j"$(nproc)" build_lib_shared) >/dev/null
    cp -L "$work/jemalloc/lib/libjemalloc.so" "$work/lib.so"
}

hardened_malloc() {
    local crate settings
    crate=$(source_of hardened-malloc-sys "$1")
    mapfile -t settings < <(sed -n 's/^\([A-Z_]*\) *= *\([a-z0-9]*\).*/-D\1=\2/p' "$crate/config-default.conf")
    nice cc -O3 -std=c2x "${common[@]}" -D_GNU_SOURCE "${settings[@]}" -include stdbool.h -include stdalign.h -include assert.h \
        -I"$crate/vendor/hardened-malloc/include" "$crate"/vendor/hardened-malloc/*.c -o "$work/lib.so"
}

# A remote free locks the span's deferred list, counts its block, and unlocks the list by publishing the block.
# The owner may release and reuse the span as soon as it sees the count. The remote thread then still has to
# publish the block, and after that it reads the span's block count. The first edit makes the owner wait for the
# unlock, and the other two move the read before the count.
mend_rpmalloc() {
    sed -i \
        -e '/if (UNEXPECTED(span->used_count == span->list_size)) {/a\
atomic_thread_fence(memory_order_acquire); while (atomic_load_explicit(&span->free_list_deferred, memory_order_acquire) == INVALID_POINTER) _rpmalloc_spin(); /* mended */' \
        -e 's|uint32_t free_count = ++span->list_size;|uint32_t block_count = span->block_count; atomic_thread_fence(memory_order_release); & /* mended */|' \
        -e 's|if (free_count == span->block_count) {|if (free_count == block_count) { /* mended */|' "$1"
    [[ $(grep -c '/\* mended \*/' "$1") == 3 ]] || { echo "the edits do not fit this rpmalloc" >&2; exit 1; }
}

build() {
    local allocator version variant library=$out/lib$1.so
    [[ ! -f $library ]] || return 0
    IFS=- read -r allocator version variant <<<"$1"
    case $1 in
    conda)
        [[ -d $out/conda ]] || micromamba create -qy -p "$out/conda" -c conda-forge mimalloc=3.4.1 gperftools=2.18.1 tbb=2023.1.0
        return
        ;;
    conda-mimalloc)
        build conda
        cc -O2 -shared -fPIC -fno-builtin -I"$out/conda/include" "$here/mimalloc-proxy.c" \
            "$out/conda/lib/libmimalloc.so.3" -Wl,-rpath,"$out/conda/lib" -o "$work/lib.so"
        ;;
    mimalloc-current | snmalloc-current)
        build "$allocator-${newest[$allocator]}"
        cp "$out/lib$allocator-${newest[$allocator]}.so" "$work/lib.so"
        ;;
    *)
        [[ $1 =~ ^(mimalloc-[0-9.]+(-v2)?|(snmalloc|rpmalloc|jemalloc|hardened_malloc)-[0-9.]+|rpmalloc-0\.2\.3-mended)$ ]] ||
            { echo "unknown name: $1" >&2; exit 2; }
        "$allocator" "$version" "$variant"
        ;;
    esac
    # The rename keeps a half-written library from ever having the final name.
    cp "$work/lib.so" "$library.$$"
    mv "$library.$$" "$library"
    echo "built $library"
}

if [[ $# == 0 ]]; then
    set -- mimalloc-current snmalloc-current rpmalloc-0.2.3 rpmalloc-0.2.3-mended \
        $(tail -n +2 "$here/bugs.tsv" | cut -f2,3 | tr '\t' '\n' | grep -vE '^-$|\.so' | sort -uV)
fi
for name; do build "$name"; done

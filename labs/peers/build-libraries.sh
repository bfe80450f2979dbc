#!/usr/bin/env bash
# Builds mimalloc 3 and snmalloc as malloc libraries in the given folder, with their release settings.
set -euo pipefail
mkdir -p "$1"
out=$(realpath "$1")
cd "$(dirname "$0")"

source_of() {
    cargo metadata --format-version 1 | grep -o "\"manifest_path\":\"[^\"]*/$1-[0-9][^\"]*\"" | cut -d'"' -f4 | xargs -d'\n' dirname
}
common=(-O3 -DNDEBUG -shared -fPIC -fvisibility=hidden -ftls-model=initial-exec -fno-builtin-malloc -pthread)

if [[ ! -f $out/libmimalloc3.so ]]; then
    root=$(source_of libmimalloc-sys)/c_src/mimalloc/v3
    cc "${common[@]}" -DMI_MALLOC_OVERRIDE -DMI_SHARED_LIB -DMI_SHARED_LIB_EXPORT -DMI_BUILD_RELEASE \
        -I"$root/include" "$root/src/static.c" -o "$out/libmimalloc3.so"
fi
if [[ ! -f $out/libsnmalloc.so ]]; then
    root=$(source_of snmalloc-sys)/upstream/src
    c++ "${common[@]}" -std=c++20 $([[ $(uname -m) == x86_64 ]] && echo -mcx16) -fno-exceptions -fno-rtti \
        -DSNMALLOC_USE_WAIT_ON_ADDRESS=1 -DSNMALLOC_USE_PTHREAD_DESTRUCTORS -DSNMALLOC_HAS_LINUX_FUTEX_H \
        -DSNMALLOC_EXPORT='__attribute__((visibility("default")))' \
        -I"$root" "$root/snmalloc/override/malloc.cc" -o "$out/libsnmalloc.so"
fi

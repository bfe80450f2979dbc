#!/usr/bin/env bash
# Shows that each test in bugs.tsv fails on the faulty build, and passes on the mending build and on glibc.
#
#   confirm.sh LIBRARIES [TEST...]
#
# LIBRARIES is the folder that build.sh writes to, and missing libraries are built first. A mending build is one
# that passes the test, and need not be the first release that does.
set -euo pipefail
[[ $# -ge 1 ]] || { echo "usage: $0 LIBRARIES [TEST...]" >&2; exit 2; }
libraries=$(realpath -m "$1")
shift
here=$(dirname "$(realpath "$0")")
for test; do
    [[ -f $here/confirm/$test.c ]] || { echo "unknown test: $test" >&2; exit 2; }
done
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
ulimit -c 0
problems=0

# Runs a test on a build or on glibc. It sets `verdict` to passes, fails or cannot-run, and says why in `reason`.
run() {
    local preload='' status=0
    if [[ $2 == conda/* ]]; then
        "$here/build.sh" "$libraries" conda
        preload=$libraries/$2
    elif [[ $2 == *.so* ]]; then
        # This library is installed.
        preload=$2
    elif [[ $2 != glibc ]]; then
        "$here/build.sh" "$libraries" "$2"
        preload=$libraries/lib$2.so
    fi
    # The outer redirection drops the shell's own notice of a crash.
    { timeout 60 env LD_PRELOAD="$preload" "$work/$1" >"$work/log" 2>&1 || status=$?; } 2>/dev/null
    reason=$(tail -n 1 "$work/log")
    case $status in
    0) verdict=passes ;;
    1) verdict=fails ;;
    124 | 142) verdict=fails reason="it hangs" ;;
    132 | 134 | 135 | 136 | 139) verdict=fails reason="it dies of SIG$(kill -l "$status")" ;;
    *) verdict=cannot-run ;;
    esac
}

# Takes a test, a build and a verdict, and counts a problem if the run gives another verdict.
expect() {
    run "$1" "$2"
    [[ $verdict != "$3" ]] || return 0
    echo "PROBLEM $1 on $2: $verdict${reason:+ ($reason)}"
    problems=$((problems + 1))
}

while IFS=$'\t' read -r -u 3 test faulty mending _; do
    [[ $# == 0 || " $* " == *" $test "* ]] || continue
    # An optimising compiler would assume the very alignments that the tests check.
    ${CC:-cc} -O0 -g -fno-builtin -pthread -w "$here/confirm/$test.c" -o "$work/$test" -ldl
    before=$problems
    expect "$test" glibc passes
    [[ $mending == - ]] || expect "$test" "$mending" passes
    expect "$test" "$faulty" fails
    [[ $problems != "$before" ]] || echo "confirmed $test on $faulty: $reason"
done 3< <(tail -n +2 "$here/bugs.tsv")
echo "$problems problems"
[[ $problems == 0 ]]

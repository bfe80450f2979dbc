#!/bin/sh
# Shows that each planted bug fails its direct test, that NONE passes the same test, and that
# ordinary programs run on every variant. The sound variants must pass the soundness tests.
#
#     labs/planted/confirm.sh [NAME...]
set -eu

here=$(cd "$(dirname "$0")" && pwd)
planted=$here/../../crates/cli/tests/planted
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
ulimit -c 0
problems=0

problem() {
    echo "PROBLEM $*"
    cat "$work/log"
    problems=$((problems + 1))
}

# Builds variant $1 with flag $2, once.
build() {
    [ -e "$work/$1$2.so" ] || ${CC:-cc} -O2 -g -fno-builtin -shared -fPIC -pthread -Wall -Wextra \
        -DBUG="$1" "$2" "$planted/malloc.c" -o "$work/$1$2.so"
}

# Runs test $3 on variant $1 built with flag $2, and sets `status`.
run() {
    build "$1" "$2"
    status=0
    { "$work/confirm" "$work/$1$2.so" "$3" || status=$?; } >"$work/log" 2>&1
}

programs='
set -e
cd "$1"
ls -lR /usr/include >listing
sort listing | cksum
git hash-object listing
python3 -c "
import json, threading
def work(): assert len(json.loads(json.dumps([str(i) * 20 for i in range(20000)]))) == 20000
threads = [threading.Thread(target=work) for _ in range(4)]
for thread in threads: thread.start()
for thread in threads: thread.join()
"'

ordinary() {
    run "$1" -UCONFIRM churn
    [ "$status" = 0 ] || problem "$1 fails a short churn"
    timeout 60 env LD_PRELOAD="$work/$1-UCONFIRM.so" sh -c "$programs" sh "$work" >"$work/log" 2>&1 &&
        cmp -s "$work/log" "$work/expected" || problem "$1 breaks an ordinary program"
}

sound() {
    before=$problems
    for test in $(grep '^[a-z]' "$work/tests" | cut -d' ' -f1); do
        run "$1" -UCONFIRM "$test"
        [ "$status" = 0 ] || problem "$1 fails $test with status $status"
    done
    [ "$problems" != "$before" ] || echo "sound $1"
}

bug() {
    flag=$(grep "^$1 " "$work/tests" | cut -d' ' -f2)
    [ -n "$flag" ] || { echo "$1 has no test" >&2; exit 2; }
    run NONE "$flag" "$1"
    [ "$status" = 0 ] || problem "NONE fails the test of $1 with status $status"
    run "$1" "$flag" "$1"
    case $status in
    1) echo "confirmed $1: $(sed 's/^[^ ]* /failed check /' "$work/log")" ;;
    135 | 136 | 139) echo "confirmed $1: crash" ;;
    142) echo "confirmed $1: hang" ;;
    *) problem "$1 is not confirmed: status $status" ;;
    esac
}

${CC:-cc} -O2 -g -pthread -rdynamic -Wall -Wextra "$here/confirm.c" -o "$work/confirm" -ldl
"$work/confirm" >"$work/tests"
sh -c "$programs" sh "$work" >"$work/expected"

[ $# -gt 0 ] || set -- NONE $(tail -n +2 "$planted/bugs.tsv" | cut -f1)
for name; do
    ordinary "$name"
    case $name in
    NONE | SOUND_*) sound "$name" ;;
    *) bug "$name" ;;
    esac
done
echo "$problems problems"
[ "$problems" = 0 ]

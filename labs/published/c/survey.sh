#!/usr/bin/env bash
# Checks the libraries in survey.tsv, and leaves each report in LIBRARIES/survey.
#
#   survey.sh HEAPQUAKE LIBRARIES default|DURATION [NAME...]
#
# The default check has --fork and accepts nothing. A check ends soon after a fault, so one with a duration gets the
# options in the table, which accept the known faults.
set -euo pipefail
[[ $# -ge 3 ]] || { echo "usage: $0 HEAPQUAKE LIBRARIES default|DURATION [NAME...]" >&2; exit 2; }
heapquake=$1 libraries=$(realpath -m "$2") duration=$3
shift 3
here=$(dirname "$(realpath "$0")")
mkdir -p "$libraries/survey"

while IFS=$'\t' read -r -u 3 name library accepted; do
    [[ $# == 0 || " $* " == *" $name "* ]] || continue
    case $library in
    system | jemalloc | /*) ;;
    conda/*) "$here/build.sh" "$libraries" conda && library=$libraries/$library ;;
    *) "$here/build.sh" "$libraries" "$library" && library=$libraries/lib$library.so ;;
    esac
    read -ra options <<<"$accepted --duration $duration"
    [[ $duration != default ]] || options=(--fork)
    report=$libraries/survey/$name-$duration
    status=0
    "$heapquake" check -a "$library" "${options[@]}" --out "$report" >"$report.txt" 2>&1 || status=$?
    echo "$name: exit status $status, $(grep -o 'Coverage: [0-9]*%' "$report.txt")"
    sed -n 's/^  To accept it:/   /p' "$report.txt"
done 3< <(tail -n +2 "$here/survey.tsv")

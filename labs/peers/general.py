#!/usr/bin/env python3
"""Prints the thread-cached heap's figures on every built-in workload, against other general-purpose allocators.

Usage: general.py HEAPQUAKE OURS MIMALLOC PEER...
"""

import json
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

ROUNDS = 5
Row = list[dict]


def ratio(rows: list[Row], peer: int, figure: Callable[[dict], float]) -> str:
    """Ours over the peer's in each round, by geometric mean over the rows."""
    rounds = [
        statistics.geometric_mean(max(figure(row[0]["repeats"][at]), 1) / max(figure(row[peer]["repeats"][at]), 1) for row in rows)
        for at in range(ROUNDS)
    ]
    return f"{statistics.median(rounds):.2f} ({min(rounds):.2f} to {max(rounds):.2f}), {Path(rows[0][peer]['allocator']).name}"


def throughput(rows: list[Row]) -> str:
    """Against the peer that is fastest on these rows."""
    speeds = {peer: statistics.geometric_mean(row[peer]["ops_per_second"] for row in rows) for peer in range(1, len(rows[0]))}
    return ratio(rows, max(speeds, key=speeds.__getitem__), lambda repeat: repeat["ops_per_second"])


def main() -> None:
    heapquake, *specs = sys.argv[1:]
    with tempfile.TemporaryDirectory() as folder:
        command = [heapquake, "run", "--all", "--repeat", str(ROUNDS), "-a", ",".join(specs), "--json", "--out", folder]
        runs = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)["runs"]
    rows = []
    for row in (runs[start : start + len(specs)] for start in range(0, len(runs), len(specs))):
        if all(run["verdict"] == "pass" and not run["stopped_at_budget"] for run in row):
            rows.append(row)
            print(f"| `{row[0]['workload']}` | {throughput([row])} |")
        else:
            print(f"| `{row[0]['workload']}` | not played whole by all |")
    print("throughput:", throughput(rows))
    print("p99.9:", ratio(rows, 1, lambda repeat: repeat["all_calls_ns"]["p99_9"]))
    print("peak resident memory:", ratio(rows, 1, lambda repeat: repeat["peak_rss_bytes"]))


if __name__ == "__main__":
    main()

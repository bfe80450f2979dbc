#!/usr/bin/env python3
"""Prints how many figures of the default run agree with those of a run that is twenty times as long.

Usage: steady.py HEAPQUAKE
"""

import json
import subprocess
import sys
import tempfile
import time

TIMES = 20
FIGURES = {
    "throughput": (1.3, lambda run: run["ops_per_second"]),
    "p99": (1.5, lambda run: run["all_calls_ns"]["p99"]),
    "memory": (1.15, lambda run: run["peak_rss_bytes"]),
}


def whole_cells(arguments: list[str]) -> list[dict]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.argv[1], "run", *arguments, "--json", "--out", folder]
        runs = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)["runs"]
    return [run for run in runs if run["verdict"] == "pass" and not run["stopped_at_budget"]]


def main() -> None:
    started = time.monotonic()
    short = whole_cells([])
    print(f"the default run took {time.monotonic() - started:.0f} s, and has {len(short)} whole cells")
    pairs = []
    for workload in dict.fromkeys(run["workload"] for run in short):
        own = {run["allocator"]: run for run in short if run["workload"] == workload}
        first = next(iter(own.values()))
        shape = ["--ops", str(TIMES * first["ops"]), "--threads", str(first["threads"])]
        allocators = [word for name in own for word in ("-a", name)]
        long = whole_cells([workload, *allocators, *shape, "--repeat", "1", "--budget", "8s"])
        pairs += [(own[run["allocator"]], run) for run in long]
    for name, (limit, figure) in FIGURES.items():
        ratios = [(figure(one) / figure(other), one) for one, other in pairs]
        strays = [(ratio, run) for ratio, run in ratios if not 1 / limit <= ratio <= limit]
        print(f"{name}: {len(pairs) - len(strays)} of {len(pairs)} are within {limit}×")
        for ratio, run in strays:
            print(f"    {ratio:.2f}× {run['allocator']} on {run['workload']}")


if __name__ == "__main__":
    main()

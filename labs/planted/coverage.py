#!/usr/bin/env python3
"""Prints what the default check covers with and without steering, and how often it holds a thread on one core.

Usage: coverage.py HEAPQUAKE ALLOCATOR...
"""

import json
import os
import subprocess
import sys
import tempfile
import time


def check(arguments: list[str], cores: set[int] | None = None) -> tuple[dict, float]:
    with tempfile.TemporaryDirectory() as folder:
        started = time.monotonic()
        done = subprocess.run(
            [sys.argv[1], "check", *arguments, "--json", "--out", folder],
            capture_output=True,
            preexec_fn=(lambda: os.sched_setaffinity(0, cores)) if cores else None,
        )
        return json.loads(done.stdout), time.monotonic() - started


def share(arguments: list[str]) -> str:
    coverage = check(arguments)[0]["coverage"][0]
    return f"{100 * coverage['reached'] / coverage['reachable']:.1f}% of {coverage['reachable']}"


def holds_a_second(scenario: str, allocator: str) -> str:
    result, seconds = check([scenario, "-a", allocator, "--duration", "2s"], {min(os.sched_getaffinity(0))})
    return f"{sum(run.get('holds', 0) for run in result['runs']) / seconds:.0f}"


def main() -> None:
    print("| Allocator | Steered | Not steered | Holds a second: `schedules` | `growth-races` |\n|---|---|---|---|---|")
    for allocator in sys.argv[2:]:
        shares = [share(["-a", allocator, *options]) for options in ([], ["--no-steering"])]
        rates = [holds_a_second(scenario, allocator) for scenario in ("schedules", "growth-races")]
        print("|", " | ".join([os.path.basename(allocator), *shares, *rates]), "|", flush=True)


if __name__ == "__main__":
    main()

#!/usr/bin/env python3
"""Prints `run`'s throughput beside that of a plain C program with the same library preloaded.

Usage: plain.py HEAPQUAKE LIBRARY...
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

ROUNDS = 9
HERE = Path(__file__).resolve().parent


def main() -> None:
    heapquake, *libraries = sys.argv[1:]
    with tempfile.TemporaryDirectory() as folder:
        plain, through = f"{folder}/plain", f"{folder}/libpass-through.so"
        subprocess.run(["cc", "-O2", "-fno-builtin", HERE / "plain.c", "-o", plain], check=True)
        source = HERE.parents[1] / "crates/cli/tests/c/pass_through.c"
        subprocess.run(["cc", "-O2", "-fno-builtin", "-shared", "-fPIC", source, "-o", through], check=True)
        print("| Library | `run`, ns a call | Plain C | Ratio |\n|---|---|---|---|")
        for library in [*libraries, through, "system"]:
            run = [heapquake, "run", "small-churn", "-t", "1", "--repeat", "1", "--json", "--out", folder, "-a", library]
            preloaded = os.environ | ({} if library == "system" else {"LD_PRELOAD": library})
            pairs = []
            for _ in range(ROUNDS):
                result = json.loads(subprocess.run(run, check=True, capture_output=True).stdout)
                rate = float(subprocess.run([plain], env=preloaded, check=True, capture_output=True).stdout)
                pairs.append((1e9 / result["runs"][0]["ops_per_second"], 1e3 / rate))
            ours, theirs = (statistics.median(side) for side in zip(*pairs))
            ratios = [one / other for one, other in pairs]
            spread = f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
            print(f"| {Path(library).name} | {ours:.1f} | {theirs:.1f} | {spread} |", flush=True)


if __name__ == "__main__":
    main()

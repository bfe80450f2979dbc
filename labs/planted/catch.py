#!/usr/bin/env python3
"""Prints how often, and how soon, the default check catches each planted bug."""

import argparse
import json
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PLANTED = Path(__file__).resolve().parents[2] / "crates/cli/tests/planted"


def build(bug: str, folder: Path) -> Path:
    library = folder / f"lib{bug}.so"
    flags = ["-O2", "-g", "-fno-builtin", "-shared", "-fPIC", "-pthread", f"-DBUG={bug}"]
    subprocess.run(["cc", *flags, PLANTED / "malloc.c", "-o", library], check=True)
    return library


def check(heapquake: str, arguments: list[str], folder: Path) -> tuple[dict | None, float]:
    """The first failing run, if there is one, and the seconds that the check took."""
    started = time.monotonic()
    command = [heapquake, "check", *arguments, "--json", "--out", folder / "results"]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode not in (0, 1):
        sys.exit(done.stderr)
    failing = [run for run in json.loads(done.stdout)["runs"] if run["verdict"] == "fail"]
    return (failing[0] if failing else None), time.monotonic() - started


def script_figures(heapquake: str, run: dict, folder: Path) -> str:
    fault = run["fault"]
    if not fault.get("shrunk"):
        return "no script"
    words = [line.split()[1] for line in fault["shrunk"]["script"].splitlines()]
    calls = sum(word not in ("hold", "resume", "start", "exit", "load") for word in words)
    plays = 1 if fault["kind"] in ("hang", "unbounded-growth") else 10
    replay = [fault["reproducer"], "-a", run["allocator"], "--seeds", "1", "--shrink-time", "0", "--fail-fast"]
    shown = sum(check(heapquake, replay, folder)[0] is not None for _ in range(plays))
    return f"{calls} calls, {words.count('hold')} holds, replays {shown}/{plays}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("heapquake", help="the binary")
    parser.add_argument("pattern", nargs="?", default="", help="only the bugs whose name or family matches")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--shrink", action="store_true", help="also shrink the first catch, and replay its script")
    parser.add_argument("--library", type=Path, help="a library of your own, in place of the planted ones")
    parser.add_argument("--option", action="append", default=[], help="goes to each check, as --option=--allow=hang")
    options = parser.parse_args()

    print("| Bug | Family | Caught | Median seconds | As | Script |\n|---|---|---|---|---|---|")
    rows = [line.split("\t") for line in (PLANTED / "bugs.tsv").read_text().splitlines()[1:]]
    for bug, family, _ in [(options.library.name, "", "")] if options.library else rows:
        if family == "sound" or not re.search(options.pattern, f"{bug} {family}"):
            continue
        with tempfile.TemporaryDirectory() as name:
            folder, seconds, kinds, script = Path(name), [], set(), ""
            library = options.library or build(bug, folder)
            for seed in range(options.first_seed, options.first_seed + options.seeds):
                shrinks = options.shrink and not script
                # A check goes on to the seeds after its first, so these lie far apart.
                arguments = ["-a", library, "--seed", str(1000 * seed), "--fail-fast", *options.option]
                run, took = check(options.heapquake, arguments + ([] if shrinks else ["--shrink-time", "0"]), folder)
                if run:
                    seconds.append(took)
                    kinds.add(f"{run['fault']['kind']} in {run['workload']}")
                    script = script_figures(options.heapquake, run, folder) if shrinks else script
            median = f"{statistics.median(seconds):.1f}" if seconds else ""
            found = ", ".join(sorted(kinds))
            print(f"| {bug} | {family} | {len(seconds)}/{options.seeds} | {median} | {found} | {script} |", flush=True)


if __name__ == "__main__":
    main()

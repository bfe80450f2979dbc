#!/usr/bin/env python3
"""Records threaded programs, and sets the memory of their replays beside that of the programs themselves."""

import argparse
import itertools
import json
import os
import shlex
import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
ALLOCATORS = ["system", "thread-cached", "jemalloc", "tcmalloc"]
PROGRAMS = {
    "xz": "xz -T4 -1 -k -f text",
    "zstd": "zstd -T4 -B1MiB -q -f text",
    "git index-pack": "/usr/bin/git index-pack --threads=4 -o history.idx history.pack",
    "git grep": f"/usr/bin/git -C {shlex.quote(str(HERE.parents[1]))} grep --threads=4 -c alloc HEAD",
    "python": f"/usr/bin/python3 {shlex.quote(str(HERE / 'threads.py'))}",
}
# `try` must find two peaks this far apart for their order to count.
APART = 1.5


def make_inputs() -> None:
    sources = sorted(Path("/usr/lib").glob("python3.*/**/*.py"))
    Path("text").write_bytes(b"".join(source.read_bytes() for source in sources))
    pack = ["/usr/bin/git", "-C", str(HERE), "pack-objects", "-q", "--revs", "--stdout"]
    Path("history.pack").write_bytes(subprocess.run(pack, input=b"HEAD\n", stdout=subprocess.PIPE, check=True).stdout)


def heapquake(program: str, *words: str) -> str:
    return subprocess.run([program, *words], stdin=subprocess.DEVNULL, capture_output=True, text=True, check=True).stdout


def compare(program: str, name: str, command: list[str]) -> None:
    options = ["-a", ",".join(ALLOCATORS), "--json"]
    heapquake(program, "record", "-o", "program.trace", "--", *command)
    replays = json.loads(heapquake(program, "run", "program.trace", "--repeat", "3", *options))["runs"]
    trials = json.loads(heapquake(program, "try", "--rounds", "3", *options, "--", *command))["runs"]
    replayed, real = ({run["allocator"]: run["peak_rss_bytes"] for run in runs} for runs in (replays, trials))
    live = max(run["replayed_peak_live_bytes"] / run["peak_live_bytes"] for run in replays)
    apart = [(one, other) for one, other in itertools.permutations(ALLOCATORS, 2) if real[other] >= APART * real[one]]
    agreed = sum(replayed[one] < replayed[other] for one, other in apart)
    peaks = " | ".join(f"{replayed[each] / 2**20:.1f}, {real[each] / 2**20:.1f}" for each in ALLOCATORS)
    print(f"| {name} | {live:.2f} | {peaks} | {agreed} of {len(apart)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("heapquake", type=Path)
    program = str(parser.parse_args().heapquake.resolve())
    os.environ["PYTHONMALLOC"] = "malloc"
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        make_inputs()
        print(f"| Program | Live bytes | {' | '.join(ALLOCATORS)} | Pairs in order |")
        for name, command in PROGRAMS.items():
            compare(program, name, shlex.split(command))


if __name__ == "__main__":
    main()

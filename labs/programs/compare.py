#!/usr/bin/env python3
"""Runs whole programs through `heapquake try`, and prints the first allocator's figures against the others'."""

import argparse
import json
import os
import random
import re
import shlex
import statistics
import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
CLIENT = "redis-benchmark -s redis.sock -q -n 100000 -P 32 -r 100000 -d 100 -c 4 -t set,lpush,hset,lpop"
SERVER = "redis-server --port 0 --unixsocket redis.sock --save '' --loglevel warning"
PROGRAMS = {
    "lua": f"lua5.4 {HERE}/trees.lua",
    "sqlite": f"sqlite3 :memory: '.read {HERE}/orders.sql'",
    "python": f"/usr/bin/python3 {HERE}/records.py",
    "g++": f"g++ -O0 -c {HERE}/index.cpp -o index.o",
    "index": "./index",
    "perl": "perl -ne 'push @{$at{$_}}, $. for split; END { print scalar(keys %at) }' words.txt",
    "gawk": "gawk '{ for (i = 1; i <= NF; i++) at[$i] = at[$i] \" \" NR } END { print length(at) }' words.txt",
    "jq": "jq '[.[] | {key: .name, value: (.tags | map(ascii_upcase))}] | from_entries | length' records.json",
    "xmllint": "xmllint --xpath 'count(//tag)' records.xml",
    "redis": SERVER,
}
PATTERNS = {name: f"./patterns {name}" for name in ("batches", "remote", "random", "operators")}
COMMANDS = PROGRAMS | PATTERNS


def make_inputs() -> None:
    draw = random.Random(1)
    lines = (" ".join(f"w{draw.randrange(150_000)}" for _ in range(10)) for _ in range(40_000))
    Path("words.txt").write_text("\n".join(lines))
    records = [{"name": f"user{number}", "tags": [f"t{draw.randrange(99)}" for _ in range(3)]} for number in range(80_000)]
    Path("records.json").write_text(json.dumps(records[:12_000]))
    element = '<record name="{}"><tag>{}</tag><tag>{}</tag><tag>{}</tag></record>'
    elements = "\n".join(element.format(record["name"], *record["tags"]) for record in records)
    Path("records.xml").write_text(f"<all>{elements}</all>")
    for name in ("index", "patterns"):
        subprocess.run(["g++", "-O2", "-std=c++17", "-pthread", HERE / f"{name}.cpp", "-o", name], check=True)


def try_program(options: argparse.Namespace, name: str, rounds: int) -> list[dict]:
    """The rows in the order of the libraries, and then that of `system`."""
    command = [options.heapquake, "try", "--json", "--rounds", str(rounds), "-a", ",".join(options.libraries)]
    command += ["--while", CLIENT] if name == "redis" else []
    done = subprocess.run([*command, "--", *shlex.split(COMMANDS[name])], stdin=subprocess.DEVNULL, capture_output=True)
    assert done.returncode == 0, done
    system, *others = json.loads(done.stdout)["runs"]
    return [*others, system]


def hyperfine(name: str, library: str) -> float:
    """The seconds of one run."""
    preload = ["env", f"LD_PRELOAD={library}"]
    command = ["hyperfine", "-N", "--runs", "1", "--export-json", "times.json"]
    if name == "redis":
        start = shlex.join([*preload, *shlex.split(SERVER), "--daemonize", "yes", "--pidfile", "redis.pid"])
        stop = "redis-cli -s redis.sock shutdown; sleep 0.1"
        command += ["--prepare", shlex.join(["sh", "-c", f"{stop}; {start}; sleep 0.1"])]
        command += ["--cleanup", shlex.join(["sh", "-c", stop]), CLIENT]
    else:
        command += [f"{shlex.join(preload)} {COMMANDS[name]}"]
    subprocess.run(command, check=True, capture_output=True)
    return json.loads(Path("times.json").read_text())["results"][0]["median"]


def beside_hyperfine(options: argparse.Namespace, name: str, labels: list[str]) -> None:
    """The two tools take turns, since the machine's speed drifts."""
    libraries = [*options.libraries, ""]
    turns = [
        [(row["wall_seconds"], hyperfine(name, library)) for row, library in zip(try_program(options, name, 1), libraries)]
        for _ in range(options.rounds)
    ]
    for label, pairs in zip(labels, zip(*turns)):
        ours, theirs = map(statistics.median, zip(*pairs))
        print(f"{name}, {label}: try {ours:.3f} s, hyperfine {theirs:.3f} s", flush=True)


def ratio(ours: list[dict], theirs: list[dict], figure: str) -> tuple[float, str]:
    """Ours over theirs in each round, by geometric mean over the programs: the median, and that with its range."""
    pairs = [list(zip(one["rounds"], other["rounds"])) for one, other in zip(ours, theirs)]
    rounds = [statistics.geometric_mean(one[figure] / other[figure] for one, other in round) for round in zip(*pairs)]
    middle = statistics.median(rounds)
    return middle, f"{middle:.2f} ({min(rounds):.2f} to {max(rounds):.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("heapquake", type=os.path.abspath, help="the binary")
    parser.add_argument("libraries", nargs="+", type=os.path.abspath, help="ours, and then the peers")
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--only", default="", help="the programs whose names match")
    parser.add_argument("--patterns", action="store_true", help="run loops of calls in place of the programs")
    parser.add_argument("--hyperfine", action="store_true", help="print the times of hyperfine beside those of `try`")
    options = parser.parse_args()
    names = [name for name in (PATTERNS if options.patterns else PROGRAMS) if re.search(options.only, name)]
    labels = [Path(library).name for library in options.libraries] + ["system"]
    # Python then gives each of its objects to malloc.
    os.environ["PYTHONMALLOC"] = "malloc"

    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        make_inputs()
        if options.hyperfine:
            for name in names:
                beside_hyperfine(options, name, labels)
            return
        table = []
        for name in names:
            rows = try_program(options, name, options.rounds)
            table.append(rows)
            times = [(*ratio(rows[:1], [row], "wall_seconds"), label) for row, label in zip(rows[1:], labels[1:])]
            _, time, best = max(times)
            seconds = " ".join(f"{row['wall_seconds']:.3f}" for row in rows)
            memory = " ".join(f"{row['peak_rss_bytes'] / 2**20:.1f}" for row in rows)
            print(f"{name}: {time} of {best}; seconds: {seconds}; MiB: {memory}", flush=True)
    ours, *peers = zip(*table)
    for label, peer in zip(labels[1:], peers):
        print(f"against {label}: time {ratio(ours, peer, 'wall_seconds')[1]}, memory {ratio(ours, peer, 'peak_rss_bytes')[1]}")


if __name__ == "__main__":
    main()

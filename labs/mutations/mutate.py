#!/usr/bin/env python3
"""Breaks the atomic code of crates/alloc one change at a time, and lists the changes that every model passes."""

import argparse
import json
import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

sys.dont_write_bytecode = True

from changes import listed_changes, weakened_orderings
from source import shipped_code

HERE = Path(__file__).resolve().parent
CHECKOUT = HERE.parent.parent
# A build without optimisation is so much quicker that it pays for the slower models.
BUILD = [
    *"cargo test -p heapquake-alloc --lib --no-run --message-format json-render-diagnostics".split(),
    *("--config", "profile.dev.package.heapquake-alloc.opt-level=0"),
    *("--config", "profile.dev.debug=false"),
]
# A weakened twin is left out, because it fails on purpose and so judges nothing.
MODEL = re.compile(r"^(?!.*loom_rejects)(\S*\b(?:models|interruptions)::\S+): test$", re.MULTILINE)
MODEL_SECONDS = 300


class Copy:
    """A workspace in `folder` that holds only the allocator crate."""

    def __init__(self, folder, target):
        self.folder = folder
        self.source = folder / "crates/alloc/src"
        self.environment = os.environ | {
            "CARGO_TARGET_DIR": str(target or folder / "target"),
            "CARGO_INCREMENTAL": "1",
            "RUSTFLAGS": "--cap-lints allow",
            "RUST_BACKTRACE": "0",
        }
        shutil.copytree(CHECKOUT / "crates/alloc", self.source.parent, copy_function=shutil.copy)
        for name in ("Cargo.toml", "Cargo.lock"):
            shutil.copy(CHECKOUT / name, folder)

    def add_support(self, files):
        for file, text in read_toml("support.toml").items():
            append(self.source / file, text)
        for file in files.keys() - {"lib.rs"}:
            append(self.source / file, "use crate::TwoSteps as _;")

    def build(self, what):
        """Returns the test program."""
        built = subprocess.run(BUILD, cwd=self.folder, env=self.environment, capture_output=True, text=True)
        if built.returncode != 0:
            raise SystemExit(f"{built.stderr}\nThis does not compile: {what}")
        messages = map(json.loads, built.stdout.splitlines())
        return next(message["executable"] for message in messages if message.get("executable"))

    def failure(self, program, model):
        """Returns why the model failed, or None if it passed."""
        command = [program, "--exact", model, "--nocapture"]
        try:
            run = subprocess.run(command, env=self.environment, capture_output=True, text=True, timeout=MODEL_SECONDS)
        except subprocess.TimeoutExpired:
            raise SystemExit(f"{model} gave no verdict in {MODEL_SECONDS} s") from None
        if run.returncode == 0:
            return None
        panic = re.search(r"panicked at .*\n\s*(.*)", run.stderr)
        return panic[1][:100] if panic else f"exit status {run.returncode}"

    def time_models(self):
        """Returns the seconds that each model takes on the unchanged code, where it must pass."""
        program = self.build("the unchanged code")
        seconds = {}
        for model in MODEL.findall(subprocess.check_output([program, "--list"], text=True)):
            start = time.monotonic()
            if reason := self.failure(program, model):
                raise SystemExit(f"{model} fails on the unchanged code: {reason}")
            seconds[model] = time.monotonic() - start
        return seconds

    def first_objection(self, change, seconds):
        """Returns the first model that rejects the change, with its reason, or None if it survives."""
        path = self.source / change.file
        original = path.read_text()
        path.write_text(change.applied_to(original))
        program = self.build(change)
        path.write_text(original)
        for model in sorted(seconds, key=lambda model: (-nearness(model, change.file), seconds[model])):
            if reason := self.failure(program, model):
                return f"{model.removesuffix('::loom_accepts_it')}: {reason}"
        return None


def read_toml(name):
    return tomllib.loads((HERE / name).read_text())


def append(path, text):
    path.write_text(f"{path.read_text()}\n{text}\n")


def nearness(model, file):
    """Counts the modules that the model's name and the file's path have in common."""
    return len(set(model.split("::")) & set(Path(file).with_suffix("").parts))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="apply only the changes whose file or name contains one of these")
    parser.add_argument("--list", action="store_true", help="print the changes, and apply none")
    parser.add_argument("--target-dir", type=lambda path: Path(path).resolve(), help="keep the build for the next run")
    options = parser.parse_args()
    # Some changes make a model abort, which should leave no core file.
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    start = time.monotonic()

    with tempfile.TemporaryDirectory(prefix="heapquake-mutations-") as folder:
        copy = Copy(Path(folder), options.target_dir)
        files = shipped_code(copy.source)
        changes = [*weakened_orderings(files), *listed_changes(files, read_toml("changes.toml")["change"])]
        changes = [change for change in changes if any(word in str(change) for word in options.words or [""])]
        changes.sort(key=lambda change: (change.file, change.line))
        if not changes:
            raise SystemExit("No change matches; --list prints them all")
        if options.list:
            print(*changes, sep="\n")
            return 0

        print(f"Running the models on the unchanged code, and then on {len(changes)} changes", flush=True)
        copy.add_support(files)
        seconds = copy.time_models()
        survivors = []
        for change in changes:
            print(change, flush=True)
            objection = copy.first_objection(change, seconds)
            print(f"    rejected by {objection}" if objection else "    SURVIVED", flush=True)
            if not objection:
                survivors.append(change)

    print(f"\n{len(changes)} changes applied and {len(survivors)} survived, in {time.monotonic() - start:.0f} s")
    for change in survivors:
        print(f"    {change}")
    return 1 if survivors else 0


if __name__ == "__main__":
    sys.exit(main())

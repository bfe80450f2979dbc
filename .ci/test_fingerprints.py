"""A fingerprint changes with everything that its test depends on, and with nothing else."""

import tempfile
import unittest
from pathlib import Path

from fingerprints import Fingerprint, Fixtures, Program

FILES = {
    "main.rs": """
        mod cases;
        struct Desk;
        impl Desk {
            fn run(&self) { "run"; }
            fn spare(&self) { "spare"; }
        }
        impl Drop for Desk { fn drop(&mut self) { "dropped"; } }
        const OPTIONS: &str = "--quick";
    """,
    "cases.rs": """
        use crate::{Desk, OPTIONS};
        // A comment.
        fn compile(bug: &str) { format!("cc heap.c {OPTIONS} {bug}"); }
        macro_rules! rows { ($($test:ident: $bug:literal,)*) => {$(#[test] fn $test() { compile($bug); })*}; }
        rows! {
            first: "one",
            second: "two",
        }
        #[test]
        fn plain() { Desk.run(); spawn("child"); }
        #[test]
        fn child() { "waits"; }
        proptest! {
            #![proptest_config(cases(48))]
            #[test]
            fn property(size in 0..64) { size; }
        }
    """,
    "heap.c": '#include "heap.h"',
    "heap.h": "int classes;",
}
TESTS = ["first", "second", "plain", "child", "property"]


def fingerprints(old: str = "", new: str = "") -> dict[str, Fingerprint | None]:
    with tempfile.TemporaryDirectory() as workspace:
        folder = Path(workspace, "crates/one/tests/program")
        folder.mkdir(parents=True)
        for name, text in FILES.items():
            (folder / name).write_text(text.replace("\n        ", "\n").replace(old, new))
        program = Program(folder / "main.rs", [f"cases::{test}" for test in TESTS], Fixtures(Path(workspace)))
        return {test: program.fingerprint(f"cases::{test}") for test in TESTS}


class FingerprintTest(unittest.TestCase):
    def test_an_edit_changes_exactly_the_tests_that_depend_on_it(self) -> None:
        before = fingerprints()
        self.assertNotIn(None, before.values())
        for old, new, expected in [
            ('"one"', '"1"', ["first"]),
            ("compile($bug);", "", ["first", "second"]),
            ("--quick", "--slow", ["first", "second"]),
            ("int classes", "long classes", ["first", "second"]),
            ('"run"', '"walk"', ["plain"]),
            ('"dropped"', '"kept"', ["plain"]),
            ('"waits"', '"leaves"', ["plain", "child"]),
            ("0..64", "0..2", ["property"]),
            ("cases(48)", "cases(1)", TESTS),
            ('"spare"', '"other"', []),
            ("A comment", "Another", []),
            ("fn compile", "pub(crate) fn compile", []),
            ("fn plain", '#[ignore = "slow"]\nfn plain', []),
        ]:
            with self.subTest(old):
                after = fingerprints(old, new)
                self.assertEqual([test for test in TESTS if after[test] != before[test]], expected)


if __name__ == "__main__":
    unittest.main()

"""Turns orderings and listed rules into single changes to a file."""

import re
from dataclasses import dataclass
from fnmatch import fnmatch

ORDERING = re.compile(r"\b(?:\w+::)*(Acquire|Release|AcqRel|SeqCst)\b")


@dataclass
class Change:
    file: str
    line: int
    name: str
    start: int
    end: int
    new: str

    def __str__(self):
        return f"{self.file}:{self.line}: {self.name}"

    def applied_to(self, text):
        return text[: self.start] + self.new + text[self.end :]


def change_at(file, code, name, start, end, new):
    return Change(file, code.count("\n", 0, start) + 1, name, start, end, new)


def enclosing_call(code, offset):
    """Returns the name of the call that `offset` is an argument of, its start, and the argument's index."""
    depth = index = 0
    for position in reversed(range(offset)):
        character = code[position]
        depth += (character in ")]}") - (character in "([{")
        index += depth == 0 and character == ","
        if depth < 0:
            if character == "(" and (callee := re.search(r"(?:\w+::)*(\w+)\Z", code[:position])):
                return callee[1], callee.start(), index
            break
    return "", offset, 0


def one_step_weaker(ordering, call, index):
    if ordering == "AcqRel":
        return ["Acquire", "Release"]
    if ordering != "SeqCst":
        return ["Relaxed"]
    if call == "compiler_fence":
        # AcqRel binds the compiler just as much.
        return []
    if call == "load" or call.startswith("compare_exchange") and index == 3:
        return ["Acquire"]
    return ["Release"] if call == "store" else ["AcqRel"]


def weakened_orderings(files):
    """Yields each way to weaken one ordering by one step."""
    for file, code in files.items():
        for found in ORDERING.finditer(code):
            call, call_start, index = enclosing_call(code, found.start())
            for weaker in one_step_weaker(found[1], call, index):
                edit = (*found.span(), f"core::sync::atomic::Ordering::{weaker}")
                if weaker == "Relaxed" and call.endswith("fence"):
                    # There is no relaxed fence, so the whole call goes.
                    start = re.search(r"(?:\w+\.)*\Z", code[:call_start]).start()
                    edit = (start, code.index(")", found.end()) + 1, "()")
                yield change_at(file, code, f"{found[1]} becomes {weaker} in {call or 'a value'}", *edit)


def loosely(text):
    """Returns a pattern for `text` that allows any spacing and any comments between its tokens."""
    return r"\s*".join(map(re.escape, re.findall(r"\w+|\S", text)))


def listed_changes(files, rules):
    """Yields a change for each place that a rule matches, and stops the run if there is none."""
    for rule in rules:
        changes = [
            change_at(file, code, rule["name"], *found.span(), rule["to"])
            for file, code in files.items()
            if any(fnmatch(file, pattern) for pattern in rule["in"])
            for found in re.finditer(loosely(rule["from"]), code)
        ]
        for pattern in rule["in"]:
            if not any(fnmatch(change.file, pattern) for change in changes):
                raise SystemExit(f'"{rule["name"]}" no longer applies to {pattern}: mend it in changes.toml')
        yield from changes

"""Tells whether two Rust tests are the same test, without compiling them.

A test's fingerprint is its own text, the text of each helper that it can reach, and each file that these name.
Comments, layout, visibility and imports are left out. Names are matched by spelling alone, so a fingerprint may
hold more than its test needs. That can only make an old test run when it need not have.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

TOKEN = re.compile(
    r"""//[^\n]* | /\*.*?\*/          # comments
      | [bc]?r(\#*)".*?"\1            # raw strings
      | [bc]?"(?:\\.|[^"\\])*"        # strings
      | b?'(?:\\.[^']*|[^'\\])'       # characters
      | \w+ | :: | \S""",
    re.VERBOSE | re.DOTALL,
)
MODULE = re.compile(r'^(?:#\[path = "(.+)"\]\n)?(?:pub\S* )?mod (\w+);', re.MULTILINE)
NAMED_KINDS = {"fn", "struct", "enum", "union", "trait", "type", "const", "static", "macro_rules"}
TYPE_KINDS = {"struct", "enum", "union", "trait"}

Tokens = tuple[str, ...]
Fingerprint = frozenset[Tokens | bytes]


@dataclass(frozen=True)
class Item:
    """A function, type, constant, method, trait implementation or row of a macro that writes tests."""

    module: str
    kind: str
    # An item without a name counts for every test in its module.
    name: str | None
    tokens: Tokens
    # For a method or a trait implementation, this is the `impl` line, which names the type.
    header: Tokens = ()


def tokens_of(source: str) -> Tokens:
    source = re.sub(r"^ *#\[ignore.*\]$", "", source, flags=re.MULTILINE)
    source = re.sub(r"^( *)pub(\(\w+\))? ", r"\1", source, flags=re.MULTILINE)
    return tuple(match[0] for match in TOKEN.finditer(source) if not match[0].startswith(("//", "/*")))


def outside_brackets(tokens: Tokens) -> Iterator[tuple[int, str]]:
    """The outermost brackets and the tokens outside them, with their places."""
    depth = 0
    for place, token in enumerate(tokens):
        depth -= token in (")", "]", "}")
        if depth == 0:
            yield place, token
        depth += token in ("(", "[", "{")


def split_items(tokens: Tokens) -> Iterator[Tokens]:
    start, has_value = 0, False
    for place, token in outside_brackets(tokens):
        is_followed = tokens[place + 1 : place + 2] == (";",)
        has_value |= token == "=" and "fn" not in tokens[start:place] and "impl" not in tokens[start:place]
        ends_inner_attribute = token == "]" and tokens[start : start + 2] == ("#", "!")
        if token == ";" or (token == "}" and not has_value and not is_followed) or ends_inner_attribute:
            yield tokens[start : place + 1]
            start, has_value = place + 1, False
    if tokens[start:]:
        yield tokens[start:]


def parse(module: str, tokens: Tokens, tests: set[str]) -> Iterator[Item]:
    """The items in `tokens`. `tests` has the names of the module's tests."""
    for item in split_items(tokens):
        outline = [token for _, token in outside_brackets(item)]
        kind = next((token for token in outline if token in NAMED_KINDS | {"impl", "use", "mod"}), "other")
        opening = next((place for place, token in outside_brackets(item) if token == "{"), len(item))
        header, body = item[:opening], item[opening + 1 : -1]
        if kind == "impl" and "for" not in header:
            for member in parse(module, body, set()):
                yield Item(module, "method", member.name, header + member.tokens, header)
        elif kind == "other" and header[-1:] == ("!",) and tests.intersection(body):
            yield from parse_macro(module, header, body, tests)
        elif kind in NAMED_KINDS:
            after = outline[outline.index(kind) + 1 :]
            name = next(token for token in after if token not in ("!", "mut", "fn", "unsafe"))
            yield Item(module, "test" if name in tests else kind, name, item)
        else:
            yield Item(module, kind, None, item, header)


def parse_macro(module: str, header: Tokens, body: Tokens, tests: set[str]) -> Iterator[Item]:
    """A macro writes tests either from functions, or from rows that each start with a test's name."""
    if body[0] not in tests:
        for inner in parse(module, body, tests):
            yield Item(module, inner.kind, inner.name, header + inner.tokens)
        return
    commas = [place for place, token in outside_brackets(body[:-1]) if token == ","]
    starts = [0, *(place + 1 for place in commas if body[place + 1] in tests)]
    for start, end in zip(starts, [*starts[1:], len(body)], strict=True):
        yield Item(module, "test", body[start], header + body[start:end])


def modules_of(file: Path, module: str = "") -> dict[str, Path]:
    """The source files of the program whose root is `file`, by module."""
    modules = {module: file}
    folder = file.parent if not module or file.name == "mod.rs" else file.with_suffix("")
    for path, name in MODULE.findall(file.read_text()):
        choices = [file.parent / path] if path else [folder / f"{name}.rs", folder / name / "mod.rs"]
        modules |= modules_of(next(filter(Path.exists, choices)), f"{module}::{name}".removeprefix("::"))
    return modules


class Fixtures:
    """The files of a workspace that its tests can name: C sources, samples and examples."""

    def __init__(self, workspace: Path) -> None:
        self.files = [(f"examples/{file.stem}", file.read_bytes()) for file in workspace.glob("crates/*/examples/*.rs")]
        for file in [*workspace.glob("crates/*/tests/**/*"), *workspace.glob("crates/*/examples/**/*")]:
            if file.is_file() and file.suffix != ".rs":
                self.files.append((file.name, file.read_bytes()))

    def named_in(self, text: str) -> set[bytes]:
        """The contents of each file that `text` names, and of each that those name in turn."""
        found: set[bytes] = set()
        texts = [text.encode()]
        while texts:
            naming = texts.pop()
            new = {contents for name, contents in self.files if name.encode() in naming} - found
            found |= new
            texts += new
        return found


class Program:
    """A test program. `tests` has the names that it lists, such as `module::test`."""

    def __init__(self, root: Path, tests: list[str], fixtures: Fixtures) -> None:
        self.fixtures = fixtures
        self.items: list[Item] = []
        self.imports: dict[str, set[str]] = {}
        for module, file in modules_of(root).items():
            own_tests = {name for parent, _, name in (test.rpartition("::") for test in tests) if parent == module}
            items = list(parse(module, tokens_of(file.read_text()), own_tests))
            self.items += items
            own_imports = [item for item in items if item.kind == "use" and item.tokens[1] != "proptest"]
            self.imports[module] = {token for item in own_imports for token in item.tokens}

    def fingerprint(self, test: str) -> Fingerprint | None:
        """It is `None` for a test whose text was not found."""
        module, _, name = test.rpartition("::")
        found = [item for item in self.items if (item.module, item.kind, item.name) == (module, "test", name)]
        if not found:
            return None
        reached = {*found, *(item for item in self.items if "global_allocator" in item.tokens)}
        while new := {item for user in reached for item in self.used_by(user, reached)} - reached:
            reached |= new
        text = " ".join(token for item in reached for token in item.tokens)
        return frozenset({item.tokens for item in reached} | self.fixtures.named_in(text))

    def used_by(self, user: Item, reached: set[Item]) -> Iterator[Item]:
        types = {item.name for item in reached if item.kind in TYPE_KINDS}
        strings = [token for token in user.tokens if token.endswith('"')]
        words = {*user.tokens, *(name for string in strings for name in re.findall(r"\{(\w+)", string))}
        pairs = list(zip(user.tokens, user.tokens[1:], strict=False))
        in_paths = {token for before, token in pairs if before == "::"}
        after_a_dot_or_path = in_paths | {token for before, token in pairs if before == "."}
        imports = self.imports[user.module]
        foreign = words if "*" in imports else in_paths | (words & imports)
        for item in self.items:
            is_near = item.module == user.module
            if item.kind == "test":
                # A test may start another one by name, as a child process.
                is_used = is_near and f'"{item.name}"' in strings
            elif item.kind == "method":
                is_used = item.name in after_a_dot_or_path and not types.isdisjoint(item.header)
            elif item.kind == "impl":
                is_used = not types.isdisjoint(item.header)
            elif item.name is None:
                is_used = is_near and item.kind == "other"
            else:
                is_used = item.name in (words if is_near or item.kind == "macro_rules" else foreign)
            if is_used:
                yield item

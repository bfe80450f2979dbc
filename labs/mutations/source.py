"""Finds the code of a crate that ships, as opposed to its tests, comments and imports."""

import re
from pathlib import Path

COMMENT_OR_LITERAL = re.compile(
    r"""//[^\n]* | /\*.*?\*/ | \br(\#*)".*?"\1 | "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])'""", re.DOTALL | re.VERBOSE
)
TEST_ONLY = re.compile(r"#\[cfg\((?:all\()?test\b[^\]]*\]")
IMPORT = re.compile(r"\buse\s[^;]*;")
RENAMED_ORDERING = re.compile(r"\b(?:Acquire|Release|AcqRel|SeqCst)\s+as\b")
MODULE = re.compile(r"\bmod (\w+);")


def blank(text, start, end):
    """Replaces a stretch with spaces, so that offsets and line numbers stay the same."""
    return text[:start] + re.sub(r"[^\n]", " ", text[start:end]) + text[end:]


def end_of_item(code, start):
    """Returns the offset after the item, statement or field that begins at `start`."""
    is_declaration = re.match(r"\s*(?:pub\S*\s+|unsafe\s+)*(?:fn|impl|mod|struct|enum|trait|type)\b", code[start:])
    depth = 0
    for offset in range(start, len(code)):
        character = code[offset]
        depth += (character in "([{") - (character in ")]}")
        if depth < 0:
            return offset
        if depth == 0 and (character in ";}" or character == "," and not is_declaration):
            return offset + 1
    return len(code)


def shipped_part(path):
    """Returns the file's text with everything but its shipped code blanked."""
    code = path.read_text()
    for found in COMMENT_OR_LITERAL.finditer(code):
        code = blank(code, *found.span())
    while found := TEST_ONLY.search(code):
        code = blank(code, found.start(), end_of_item(code, found.end()))
    for found in IMPORT.finditer(code):
        if RENAMED_ORDERING.search(found[0]):
            raise SystemExit(f"{path} imports an ordering under another name, which hides its uses")
        code = blank(code, *found.span())
    return code


def shipped_code(source, file=Path("lib.rs")):
    """Returns the shipped part of `file` and of each module below it, by its path from `source`."""
    files = {file.as_posix(): shipped_part(source / file)}
    folder = file.parent if file.name in ("lib.rs", "mod.rs") else file.with_suffix("")
    for name in MODULE.findall(files[file.as_posix()]):
        flat = folder / f"{name}.rs"
        files |= shipped_code(source, flat if (source / flat).exists() else folder / name / "mod.rs")
    return files

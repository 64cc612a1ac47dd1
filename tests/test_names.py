"""A newcomer can search the source for a name, and find one thing."""

import ast
import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parent.parent
SOURCES = [
    path for name in ("settlement", "streams", "wattpool") for path in (ROOT / name).rglob("*.py")
]
COMMAND_LINES = ("streams/cli/", "streams/live/demo.py")


def nodes_of(path):
    return list(ast.walk(ast.parse(path.read_text("utf-8"))))


def test_no_public_class_name_means_two_things():
    classes = (n.name for path in SOURCES for n in nodes_of(path) if isinstance(n, ast.ClassDef))
    assert [name for name, n in Counter(classes).items() if n > 1 and name[0] != "_"] == []


def test_only_the_command_line_names_flags():
    others = [p for p in SOURCES if not p.relative_to(ROOT).as_posix().startswith(COMMAND_LINES)]
    texts = [(p.name, n.value) for p in others for n in nodes_of(p) if isinstance(n, ast.Constant)]
    assert len(texts) > 1000
    assert [found for found in texts if re.search(r"(?<![-\w])--[a-z]", str(found[1]))] == []

"""The tutorial, done as a reader would: every file saved and every command run as printed."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

from tests.cli.driver import wattpool

ROOT = Path(__file__).parent.parent
STEP = re.compile(r"(.*?)^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def expanded(word):
    return sorted(map(str, Path().glob(word))) if "*" in word else [word]


def typed(line, monkeypatch):
    """What the command prints."""
    program, *arguments = (part for word in shlex.split(line) for part in expanded(word))
    if program == "cd":
        monkeypatch.chdir(*arguments)
        return ""
    if program == "python":
        return subprocess.check_output([sys.executable, *arguments], text=True)
    assert program == "wattpool", line
    result = wattpool(*arguments)
    assert result.status == 0, (line, result.err)
    return result.out


def worded(text):
    """Its lines, without spacing, rules and the dots that stand for lines left out."""
    return [" ".join(line.split()) for line in text.splitlines() if re.search(r"\w", line)]


def follow_tutorial(tmp_path, monkeypatch):
    """Each command must print what the tutorial shows."""
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    for prose, language, block in STEP.findall((ROOT / "docs/tutorial.md").read_text("utf-8")):
        if language == "sh":
            printed = "".join(typed(line, monkeypatch) for line in block.splitlines())
        elif language == "text":
            lines = iter(worded(printed))
            assert [line for line in worded(block) if line not in lines] == [], printed
        else:
            how, name = re.search(r"(as|to)\s`([\w.]+)`:\s+$", prose).groups()
            with Path(name).open({"as": "w", "to": "a"}[how], encoding="utf-8") as file:
                file.write(block)


def test_the_commands_print_what_the_tutorial_shows(tmp_path, monkeypatch):
    follow_tutorial(tmp_path, monkeypatch)
    assert sorted(path.name for path in Path("out/payments").glob("*debits.xml")) == [
        "0001-debits.xml",
        "0002-debits.xml",
    ]

"""The tutorial, done as a reader would: each command as printed, and each label as named."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import httpx

from tests.cli.driver import export, wattpool
from tests.console.driver import Console
from tests.console.servers import running_console
from tests.invoicing.office import at

ROOT = Path(__file__).parent.parent
STEP = re.compile(r"(.*?)^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
TUTORIAL = (ROOT / "docs/tutorial.md").read_text("utf-8")
# In the numbered lists: a field with its value, something to press, or what the page then says.
ACTION = re.compile(r"(?:[Ff]or|\|) \*\*([^*]+)\*\*[^`]*`(.+?)`|\*\*(.+?)\*\*|“(.+?)”")


def expanded(word):
    return sorted(map(str, Path().glob(word))) if "*" in word else [word]


def first_page_of_console(folder):
    with running_console(Path(folder), Path(f"{folder}.log")) as (_, link):
        answer = httpx.get(link, follow_redirects=True, trust_env=False, timeout=None)
    assert "What needs doing" in answer.text
    return answer.text


def typed(line, monkeypatch):
    """What the command prints."""
    words = shlex.split(line, comments=True)
    program, *arguments = (part for word in words for part in expanded(word))
    if program == "source":  # the tests run in that environment
        assert (ROOT / arguments[0]).exists()
        return ""
    if program == "cd":
        monkeypatch.chdir(*arguments)
        return ""
    if program == "python":
        return subprocess.check_output([sys.executable, *arguments], text=True)
    assert program == "wattpool", line
    if arguments[0] == "console":
        return first_page_of_console(*arguments[1:])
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
    for prose, language, block in STEP.findall(TUTORIAL):
        if language == "sh":
            printed = "".join(typed(line, monkeypatch) for line in block.splitlines())
        elif language == "text":
            lines = iter(worded(printed))
            assert [line for line in worded(block) if line not in lines] == [], printed
        else:
            how, name = re.search(r"(as|to)\s`([\w.]+)`:\s+$", prose).groups()
            with Path(name).open({"as": "w", "to": "a"}[how], encoding="utf-8") as file:
                file.write(block)


def follow_console_steps():
    page, filled = Console("books").open(), {}
    lists = " ".join(re.findall(r"^(?:\d\.|  ) (.*)", STEP.sub(r"\1", TUTORIAL), re.MULTILINE))
    for field, value, pressed, said in ACTION.findall(lists):
        if field:
            filled[field] = value
        elif pressed:
            page, filled = page.press(pressed, filled), {}
            assert page.status == 200, (pressed, page)
        else:
            assert said in page


def test_the_commands_and_the_console_show_what_the_tutorial_says_and_agree(tmp_path, monkeypatch):
    at(monkeypatch, "2026-12-22")
    follow_tutorial(tmp_path, monkeypatch)
    follow_console_steps()
    for folder in ("out", "books"):
        debits = sorted(path.name for path in Path(folder, "payments").glob("*debits.xml"))
        assert debits == ["0001-debits.xml", "0002-debits.xml"]
    for table in ("billing", "statements", "invoices", "balances"):
        assert export(table, "books") == export(table, "out") != [], table

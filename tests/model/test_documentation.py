"""The manual's examples work, and it leaves out no key or field."""

import ast
import json
import re
from pathlib import Path
from typing import get_args

import pytest

from settlement.intake.live import closing
from settlement.model.config import Community
from settlement.model.records import OUTPUT_TOPICS, RejectionCode
from settlement.sharing.rules import RULES
from streams.ledger.database import reading
from streams.ledger.queries import billing_records
from streams.schemas import json_schema
from tests.cli.driver import CONFIG, export, run, statements

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
PACKAGES = "benchmarks|harness|settlement|streams|tests"


def page(name):
    return (DOCS / name).read_text(encoding="utf-8")


def examples(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page(name), re.MULTILINE | re.DOTALL)


def undocumented(names, text):
    return [name for name in names if f"`{name}`" not in text]


def test_every_key_and_choice_is_documented():
    schema = json_schema(Community)
    tables = [table["properties"] for table in (schema, *schema["definitions"].values())]
    choices = [c for table in tables for key in table.values() for c in key.get("enum", [])]
    keys = [key for table in tables for key in table]
    assert undocumented([*keys, *choices], page("configuration.md")) == []


@pytest.mark.parametrize("record", OUTPUT_TOPICS.values())
def test_every_field_is_documented(record):
    assert undocumented(record.model_fields, page("records.md")) == []


def test_every_rejection_code_is_documented():
    assert undocumented(get_args(RejectionCode), page("records.md")) == []


def test_the_examples_give_the_results_shown():
    readings, forecasts, _, shown = examples("files.md", "csv")
    result = run(readings, examples("configuration.md", "toml")[0], forecasts=forecasts)
    assert (result.status, result.err) == (0, "")
    assert Path("out/statements.csv").read_text() == shown
    assert undocumented(statements()[0], page("files.md")) == []
    with reading(Path("out")) as database:
        assert next(billing_records(database)) == json.loads(examples("records.md", "json")[0])


def test_the_further_examples_work_together():
    readings, _, prices, _ = examples("files.md", "csv")
    readings += "AT-0031,2026-03-02T11:00:00+01:00,1,0\n"
    result = run(readings, "\n".join(examples("configuration.md", "toml")), prices=prices)
    assert result.status == 0
    alone = {bill["member"]: bill["alone_micros"] for bill in export("billing")}
    assert alone["home-03"] == "205500"  # 1 kWh at 85.50 per MWh, plus 0.12


def test_the_python_example_runs():
    [example] = examples("sharing.md", "python")
    exec(example, names := {})
    assert sum(names["split"].shares.values()) == pytest.approx(18)


def test_the_examples_of_the_python_page_run():
    names = {}
    for example in examples("python.md", "python"):
        exec(example, names)
    assert {"books", "stream"} <= names.keys()


def test_the_example_of_a_new_rule_works(monkeypatch):
    [example] = examples("development.md", "python")
    exec(example, names := {})
    monkeypatch.setitem(RULES, "dearest", names["rule"])
    assert run(config=f'{CONFIG}[sharing]\nrule = "dearest"\n').status == 0
    assert [bill["amount_micros"] for bill in export("billing")] == ["400000", "-200000"] * 2


def test_every_link_leads_somewhere():
    for path in PAGES:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text("utf-8")):
            target = path.parent / file if file else path
            assert target.exists(), (path.name, file)
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else [""]
            anchors = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
            assert anchor in anchors, (path.name, file, anchor)


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert [path.name for path in PAGES[1:] if f"](docs/{path.name}) |" not in readme] == []


def test_every_source_path_and_module_exists():
    text = "\n".join(path.read_text("utf-8") for path in PAGES)
    folders = rf"{PACKAGES}|wattpool|deploy|examples|schemas|\.ci"
    paths = re.findall(rf"(?<![\w/.-])(?:{folders})/(?:[\w./-]*\w)?", text)
    modules = re.findall(rf"python -m ((?:{PACKAGES})[\w.]*\w)", text)
    paths += [f"{module.replace('.', '/')}.py" for module in modules if "." in module]
    assert len(paths) > 50
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_way_from_a_reading_to_its_bill_names_what_its_files_define():
    section = page("development.md").split("## From a reading to its bill")[1].split("\n## ")[0]
    rows = [line.split("|")[1:3] for line in section.splitlines() if line.startswith("| `")]
    assert len(rows) > 10
    for file, names in rows:
        module = ast.parse((ROOT / file.strip(" `")).read_text("utf-8"))
        defined = {getattr(node, "name", None) for node in module.body}
        assert {name.strip(" `") for name in names.split(",")} <= defined, file


def test_closing_is_drawn_with_every_reason_to_stop():
    source = (ROOT / "settlement/intake/live/accept.py").read_text("utf-8")
    [reasons] = re.findall(r"^(ROWS_DONE, .*) = range", source, re.MULTILINE)
    assert set(re.findall(r"▶ ([A-Z_]+)", closing.__doc__)) == set(reasons.split(", "))

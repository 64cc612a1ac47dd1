"""`Ledger` keeps the books as the command line does."""

import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

import wattpool
from tests.cli import driver
from tests.invoicing.office import june, register
from tests.test_tutorial import ROOT, follow_tutorial


def test_the_manuals_quarter_gives_the_tutorials_documents(tmp_path, monkeypatch, capsys):
    follow_tutorial(tmp_path, monkeypatch)
    Path("out").rename("typed")
    terms = Path("community.toml").read_text("utf-8")
    Path("community.toml").write_text(terms[: terms.index("[[changes]]")], "utf-8")
    page = (ROOT / "docs/ledger.md").read_text("utf-8")
    capsys.readouterr()
    names = {}
    for example in re.findall(r"^```python\n(.*?)^```", page, re.MULTILINE | re.DOTALL):
        exec(example, names)
    assert capsys.readouterr() == ("", "")

    def handed_out(folder):
        paths = [*Path(folder).glob("invoices/*.pdf"), *Path(folder).glob("payments/*.*")]
        created = rb"<CreDtTm>.*?</CreDtTm>|<PmtInfId>.*?</PmtInfId>"  # the time, and a random id
        return {path.name: re.sub(created, b"", path.read_bytes()) for path in paths}

    assert len(handed_out("out")) == 12 + 4 + 1 and handed_out("out") == handed_out("typed")
    for what in ("billing", "statements", "invoices"):
        assert driver.export(what) == driver.export(what, "typed")


@pytest.fixture
def ledger():
    june()
    register()
    return wattpool.Ledger(Path("out"))


@pytest.mark.parametrize(
    "what", ["billing", "statements", "lines", "account", "journal", "rejected"]
)
def test_an_export_has_the_commands_columns_and_figures(ledger, what):
    ledger.invoice("2026-06", members=pd.read_csv("register.csv", dtype=str), config="issuer.toml")
    frame, printed = ledger.export(what), driver.wattpool("export", "out", what).out
    assert list(frame.columns) == printed.partition("\n")[0].split(",")
    for name in frame.select_dtypes("number"):
        figures = [float(row[name] or "nan") for row in driver.table(printed)]
        assert frame[name].tolist() == pytest.approx(figures, nan_ok=True)
    assert len(frame) == len(driver.table(printed))


def test_it_shows_what_the_commands_show(ledger, monkeypatch):
    hour = pd.Timestamp("2026-06-30 10:00", tz="UTC")
    assert (
        ledger.explain("flat", hour)
        == driver.wattpool("explain", "out", "flat", hour.isoformat()).out
    )
    assert ledger.statements(member="pv") == driver.wattpool("statements", "out", "--member=pv").out
    monkeypatch.setenv("WATTPOOL_TOKEN", token := "0123456789abcdef")
    printed = driver.table(driver.wattpool("links", "out", "--url=https://x.example").out)
    assert ledger.links(token, "https://x.example") == {r["member"]: r["link"] for r in printed}


def test_a_dataframe_is_known_and_withdrawn_by_its_content(ledger):
    frames = [
        pd.DataFrame(
            {"meter": "flat", "start": [pd.Timestamp("2026-06-30 10:00Z")], "import_kwh": kwh}
        )
        for kwh in (2, 1.5)
    ]
    due = [ledger.run("c.toml", frame).table.set_index("member").due_difference for frame in frames]
    assert [change["flat"].sum().round(2) for change in due] == [0.48, -0.24]  # June's, and July's
    assert "already in the ledger: readings" in ledger.run("c.toml", frames[0]).notes
    ledger.withdraw(frames[1])
    assert ledger.export("statements").query("member == 'flat'").due.sum() == pytest.approx(6.00)


@pytest.mark.parametrize(
    ("call", "code", "field"),
    [
        (lambda ledger: ledger.run("none.toml", "june.csv"), "bad_configuration", "config"),
        (lambda ledger: ledger.run("c.toml", "none.csv"), "bad_file", "readings"),
        (
            lambda ledger: ledger.run("c.toml", "june.csv", prices="register.csv"),
            "bad_file",
            "prices",
        ),
        (lambda ledger: ledger.run("c.toml", []), "invalid", "readings"),
        (lambda ledger: ledger.withdraw("none.csv"), "not_found", "files"),
        (lambda ledger: ledger.export("bills"), "invalid", "what"),
        (lambda ledger: ledger.invoice("June", members="register.csv"), "invalid", "period"),
        (lambda ledger: ledger.invoice(cancel="1", members="register.csv"), "invalid", "cancel"),
        (lambda ledger: ledger.invoice("2026", members="register.csv", date=5), "invalid", "date"),
        (
            lambda ledger: ledger.invoice("2026", members="register.csv"),
            "bad_configuration",
            "config",
        ),
        (
            lambda ledger: ledger.invoice("2026", members="june.csv", config="issuer.toml"),
            "bad_file",
            "members",
        ),
        (
            lambda ledger: ledger.invoice("2026", members="x", days_to_pay=-1),
            "invalid",
            "days_to_pay",
        ),
        (lambda ledger: ledger.payments(), "invalid", "members"),
        (lambda ledger: ledger.payments(again=3), "not_found", "again"),
        (lambda ledger: ledger.backup("june.csv"), "invalid", "file"),
        (lambda ledger: shutil.rmtree("out") or ledger.verify(), "bad_ledger", None),
    ],
)
def test_an_error_has_a_code_and_a_field_and_names_no_flag(ledger, call, code, field):
    with pytest.raises(wattpool.InputError) as raised:
        call(ledger)
    assert (raised.value.code, raised.value.field) == (code, field)
    assert "--" not in str(raised.value)

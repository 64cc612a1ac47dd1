import os
import re
import subprocess
from pathlib import Path

import pytest

from harness.processes import WATTPOOL
from settlement.model.records import BillingRecord
from tests.cli.driver import (
    CONFIG,
    HEADER,
    READINGS,
    export,
    rows,
    run,
    statements,
    wattpool,
    write,
)


def results(folder):
    """All but statements' revisions, which count the runs."""
    latest = [statement | {"revision": None} for statement in statements(folder)]
    exports = [export(what, folder) for what in ("billing", "coalitions", "rejected")]
    return exports, latest, Path(folder, "report.html").read_bytes()


def test_the_statements_of_two_hours():
    result = run()
    assert (result.status, result.err) == (0, "")
    assert "elm-street saved 0.40 EUR (50.0%) in 2026-03: 0.40 together, 0.80 alone" in result.out
    columns = "community,period,member,energy,guarantee,amount,alone,saving,status"
    assert [",".join(statement[c] for c in columns.split(",")) for statement in statements()] == [
        "elm-street,2026-03,a,1.00,0.00,1.00,1.20,0.20,provisional",
        "elm-street,2026-03,b,-0.60,0.00,-0.60,-0.40,0.20,provisional",
    ]


def test_the_billing_export():
    run()
    first = export("billing")[0]
    expected = {
        "id": "elm-street/a/2026-03-02T10:00:00Z/0",
        "community": "elm-street",
        "member": "a",
        "window_start": "2026-03-02T10:00:00Z",
        "revision": "0",
        "coalition": "1",
        "rule": "egalitarian",
        "quality": "actual",
        "grid_import_wh": "1000",
        "grid_export_wh": "0",
        "shared_in_wh": "2000",
        "shared_out_wh": "0",
        "amount_micros": "500000",
        "alone_micros": "600000",
        "adjustment_micros": "500000",
        "grid_micros": "200000",
        "fee_micros": "0",
        "transfer_micros": "300000",
    }
    assert {name: first[name] for name in expected} == expected
    assert list(first) == list(BillingRecord.model_fields)


def test_the_coalitions_export():
    run(HEADER + rows([10]))
    assert wattpool("export", "out", "coalitions").out == (
        "window_start,coalition,member\n2026-03-02T10:00:00Z,1,a\n2026-03-02T10:00:00Z,1,b\n"
    )


def test_with_nothing_rejected_the_export_is_a_header():
    run()
    header = "schema_version,id,community,code,reason,source,meter,start,payload\n"
    assert wattpool("export", "out", "rejected").out == header


def test_a_correction_is_exported_beside_what_it_revises():
    run()
    assert "This run revised 2 hourly bills." in run(f"{HEADER}a,2026-03-02T10:00Z,4,0\n").out
    columns = ("revision", "amount_micros", "adjustment_micros")
    assert [[bill[c] for c in columns] for bill in export("billing")[:2]] == [
        ["0", "500000", "500000"],
        ["1", "700000", "200000"],
    ]


def run_whole_and_in_parts(cut):
    """Quarter-hours with a battery, pairs and a gap, over the end of a month."""
    config = CONFIG.replace("= 60", "= 15") + (
        'battery = { capacity_kwh = 5, power_kw = 2 }\n[[members]]\nid = "c"\n'
        '[formation]\nmethod = "stable"\nmax_size = 2\n'
    )
    days = ("2026-03-31", "2026-04-01")
    stamps = [f"{day}T{q // 4:02}:{q % 4 * 15:02}Z" for day in days for q in range(96)]
    intervals = [
        "".join(
            f"{meter},{stamp},{(n * 7 + m * 3) % 11 / 10},{(n * m) % 13 / 10}\n"
            for m, meter in enumerate("abc")
            if (n, meter) != (50, "c")
        )
        for n, stamp in enumerate(stamps)
    ]
    write("c.toml", config)
    write("1.csv", HEADER + "".join(intervals[:cut]))
    write("2.csv", HEADER + "".join(intervals[cut:]))
    assert wattpool("run", "c.toml", "2.csv", "1.csv", "--out", "whole").status == 0
    for part in ("1.csv", "2.csv"):
        assert wattpool("run", "c.toml", part, "--out", "parts").status == 0
    assert len(export("billing", "whole")) == 3 * 48


@pytest.mark.parametrize("cut", [4, 36, 88, 132])
def test_continuing_equals_one_run_over_all_files(cut):
    run_whole_and_in_parts(cut)
    assert results("parts") == results("whole")


@pytest.mark.parametrize("cut", [1, 37, 130])
def test_continuing_within_an_hour_revises_that_hour_to_the_same_bills(cut):
    def latest(folder):
        history = dict.fromkeys(("id", "revision", "adjustment_micros"))
        return {(b["member"], b["window_start"]): b | history for b in export("billing", folder)}

    run_whole_and_in_parts(cut)
    assert len(export("billing", "parts")) == 3 * 48 + 3
    assert latest("parts") == latest("whole")
    (_, stated, report), (_, right, whole_report) = results("parts"), results("whole")
    assert stated == right
    report, count = re.subn(rb'(?s)<h2 id="restated">.*?</table>\s*</div>\s*</div>\n', b"", report)
    report = re.sub(rb"A final month's figures .* listed below\.", b"", report)
    assert (count, report) == (1, whole_report)


def test_the_same_file_twice_changes_nothing():
    first = run()
    before = {path.name: path.read_bytes() for path in Path("out").iterdir()}
    second = run()
    assert (second.out, "the ledger is unchanged" in second.err) == (first.out, True)
    assert {path.name: path.read_bytes() for path in Path("out").iterdir()} == before


def test_an_earlier_file_again_changes_no_record():
    run()
    run(HEADER + rows([12]))
    before = results("out"), statements()
    assert run(READINGS).status == 0
    assert (results("out"), statements()) == before


def test_a_fault_in_the_last_file_stops_the_run_before_it_starts():
    run()
    before = Path("out/ledger.sqlite").read_bytes()
    files = write("good.csv", HEADER + rows([12])), write("bad.csv", HEADER + "a,noon,1,0")
    refusal = wattpool("run", "community.toml", *files, "--out", "out").refusal
    assert refusal.startswith("bad.csv:2: ")
    assert Path("out/ledger.sqlite").read_bytes() == before


def test_a_folder_holds_one_community():
    run()
    refusal = run(config=CONFIG.replace("elm", "oak")).refusal
    assert refusal.startswith("out: holds the ledger of 'elm-street', not of 'oak-street'")


def test_out_is_a_file():
    write("taken", "mine")
    assert run(out="taken").refusal == "taken: is a file; --out names a folder"
    assert run(out="taken/below").refusal == "taken/below: cannot write there: Not a directory"
    assert wattpool("demo", "--out", "taken").refusal == "taken: is a file; --out names a folder"
    assert Path("taken").read_text() == "mine"


def test_out_is_not_writable():
    run(out="first")  # imports and compiles, which the other user may not be able to
    Path("locked").mkdir(0o555)
    Path().chmod(0o755)
    user = os.geteuid()
    os.seteuid(user or 65534)  # root may write anywhere
    try:
        inside = wattpool("run", "community.toml", "readings.csv", "--out", "locked")
        below = wattpool("run", "community.toml", "readings.csv", "--out", "locked/new")
    finally:
        os.seteuid(user)
    assert inside.refusal == "locked/ledger.sqlite: cannot open it; check the folder's permissions"
    assert below.refusal == "locked/new: cannot write there: Permission denied"


def test_statements_that_could_not_be_written_come_with_the_next_run():
    Path("out/statements.csv").mkdir(parents=True)
    assert run().refusal == "out/statements.csv: cannot write there: Is a directory"
    Path("out/statements.csv").rmdir()
    assert run().status == 0
    assert [statement["amount"] for statement in statements()] == ["1.00", "-0.60"]


@pytest.mark.parametrize("arguments", [["run"], ["export", "out", "bills"], ["demo", "--fast"]])
def test_wrong_usage_exits_2(arguments):
    result = wattpool(*arguments)
    assert (result.status, result.out) == (2, "")
    assert result.err.startswith("Usage: wattpool")


def test_the_progress_bar_stays_out_of_a_pipe_even_with_forced_colour(monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    result = run()
    assert (result.status, result.err) == (0, "")
    assert "Settling" not in result.out and "\r" not in result.out


@pytest.mark.parametrize(
    "command", ["export out billing", "run community.toml readings.csv --out other"]
)
def test_a_closed_pipe_ends_it_quietly(command):
    run()
    reader, writer = os.pipe()
    os.close(reader)
    ended = subprocess.run([*WATTPOOL, *command.split()], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (ended.returncode, ended.stderr) == (0, b"")

"""NEM12: published files, and a small file for each trap."""

import pytest

from settlement.model.clock import utc_text
from streams.errors import InputError
from streams.inputs.formats import nem12
from streams.inputs.tables.sources import sources_in
from tests.inputs.reading_spans import assert_as_published, fuzz, published, read_path

HEADER = "100,NEM12,202603031200,MDP,RETAILER\n"


def channel(suffix="E1", unit="kWh", minutes=30, nmi="6001234567"):
    return f"200,{nmi},E1B1,1,{suffix},N1,SERIAL,{unit},{minutes},\n"


def day(value="0.5", quality="A", count=48, date="20260302"):
    return f"300,{date},{f'{value},' * count}{quality},,,20260303010000,\n"


PLAIN = HEADER + channel() + day() + "900\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "f.csv").write_bytes(text.encode(encoding))
        return read_path(nem12, tmp_path / "f.csv")

    return read


def test_every_published_channel_has_its_intervals_bounds_and_total():
    files = published("nem12/")
    assert len(files) == 14
    for path, meters in files.items():
        rows, _ = read_path(nem12, path)
        found = {
            (meter, {"import": "E", "export": "B"}[side] + str(part)): group
            for (meter, side, part), group in rows.groupby(["meter", "channel", "part"])
        }
        wanted = {(m, s): f for m in meters for s, f in meters[m].items() if s[0] in "EB"}
        assert found.keys() == wanted.keys(), path
        for key, facts in wanted.items():
            assert_as_published(found[key], facts)
            assert (~found[key].estimated).sum() == facts["quality"].get("A", 0)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8-sig"),
        (PLAIN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (PLAIN, "utf-16-be"),
        (("My meter data\n\nExported,2026-03-03\n" + PLAIN).replace("\n", "\r\n"), "ascii"),
        (PLAIN.replace("\n", "\r"), "ascii"),
        ("sep=;\n" + PLAIN.replace(",", ";").replace(".", ","), "ascii"),
        ('"' + PLAIN.replace(",", '","').replace("\n", '"\n"') + '"', "ascii"),
        ('"' + PLAIN.replace("\n", '"\n"') + '"', "ascii"),
        ("\n,,,\n" + PLAIN.replace("\n", ",,,,\n\n,,,\n").replace(",", " , "), "ascii"),
        (PLAIN.replace("SERIAL", "Zähler"), "cp1252"),
        (channel() + day(), "ascii"),
        (channel("Q1", "kVArh") + day() + channel() + day(quality=""), "ascii"),
        (channel(unit="WH") + day("500"), "ascii"),
        (channel(unit="mwh") + day("5E-04"), "ascii"),
    ],
    ids=range(14),
)
def test_however_it_was_saved_the_day_is_the_same(read, text, encoding):
    rows, _ = read(text, encoding)
    assert rows.wh.tolist() == [500] * 48
    assert (utc_text(rows.start_s.min()), set(rows.meter)) == (
        "2026-03-01T14:00:00Z",
        {"6001234567"},
    )


def test_400_records_mark_estimates_and_absent_intervals(read):
    marks = "400,1,10,A,,\n400,11,12,E52,,\n400,13,14,S14,1,\n400,15,16,F14,76,\n400,17,47,N,,\n"
    rows, notes = read(HEADER + channel() + day(quality="V") + marks + "500,N,,,\n900\n")
    assert rows.estimated.tolist() == [False] * 10 + [True] * 7
    assert [note.rpartition(" ")[2] for note in notes] == ["31", "1"]


def test_parts_are_numbered_by_suffix_and_other_channels_are_noted(read):
    text = "".join(channel(suffix) + day() for suffix in ("EA", "E2", "B2", "F1"))
    rows, notes = read(text)
    assert set(zip(rows.channel, rows.part, strict=True)) == {
        ("import", 10),
        ("import", 2),
        ("export", 2),
    }
    assert "F1" in notes[0]
    assert "cut short" in notes[1]


def test_a_day_sent_again_at_another_length_is_counted_once(read):
    rows, _ = read(channel(minutes=5) + day("1", count=288) + channel() + day())
    assert rows.wh.tolist() == [500] * 48


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("100,NEM13,202603031200,A,B\n", ":1: this is NEM13"),
        (
            "250,6001234567,11,1,11,11,S,E,1,20260101,A,,,2,20260301,A,,,1,kWh\n",
            ":1: this is NEM13",
        ),
        (HEADER + "900\n", ":1: it has no day"),
        (HEADER + day() + PLAIN, ":2: a 300 record needs a 200"),
        (HEADER + channel() + day(count=47), ":3: .* has 48 values .* 'A' after 47"),
        (HEADER + channel() + day(count=96), ":3: .* has 48 values .* 'A' after 96"),
        (HEADER + channel() + day()[:100], ":3: .* no quality flag"),
        (HEADER + channel() + day("1.2.3"), ":3: '1.2.3' is not a number"),
        (HEADER + channel() + day("1e999"), ":3: .* too large"),
        (HEADER + channel() + day(date="20260230"), ":3: '20260230' is not a date"),
        (HEADER + channel() + day(quality="X"), ":3: the quality 'X'"),
        (HEADER + channel() + day() + "400,1,49,A\n", ":4: intervals 1 to 49"),
        (HEADER + channel(unit="kW") + day(), ":2: the unit of E1"),
        (HEADER + channel(minutes=0) + day(), ":2: an interval length"),
        (HEADER + channel(nmi="6.001E+09") + day(), ":2: a spreadsheet has rounded"),
        (HEADER + "9" * 200_000, ":2: a line has fewer"),
    ],
    ids=range(16),
)
def test_a_fault_is_named_with_its_line(read, text, cause):
    with pytest.raises(InputError, match="f.csv" + cause):
        read(text)


@pytest.mark.parametrize(
    "text", ["", "meter,start,import_kwh\n", "200,2026-03-02,1\n", "\n" * 5000]
)
def test_other_files_are_not_recognised(tmp_path, text):
    (tmp_path / "f").write_text(text)
    assert not nem12.recognises(sources_in(tmp_path / "f")[0])


def test_a_damaged_file_is_read_or_refused(tmp_path):
    text = HEADER + channel(minutes=360) + day(quality="V", count=4) + "400,1,4,E52,,\n900\n"
    pieces = [b"", b",", b"\n", b'"', b"\0", b"-", b"9" * 30, b"nan", b"\n300\n", b"\n400,"]
    fuzz(nem12, tmp_path / "f", text.encode(), pieces, 1000)

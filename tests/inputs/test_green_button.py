"""Green Button: published files, and a small feed for each trap."""

import gzip
import tracemalloc

import pytest

from streams.errors import InputError
from streams.inputs.formats import green_button, safe_xml
from tests.inputs.reading_spans import assert_as_published, fuzz, published, read_path

MIDNIGHT = 1772409600
OPEN = '<feed xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi">\n'


def entry(kind, href, body="", related=()):
    links = "".join(f'<link rel="related" href="{link}"/>' for link in related)
    content = f"<content><e:{kind}>{body}</e:{kind}></content>"
    return f'<entry>{content}<link rel="self" href="{href}"/>{links}</entry>\n'


def tags(**values):
    return "".join(f"<e:{name}>{value}</e:{name}>" for name, value in values.items())


def point(name="1", kind=0):
    return entry("UsagePoint", f"/UsagePoint/{name}", tags(ServiceCategory=tags(kind=kind)))


def series(values, number=1, seconds=3600, at="1", extra="", **facts):
    """The block comes before the entries that explain it."""
    href, kind = f"/UsagePoint/{at}/MeterReading/{number}", f"/ReadingType/{at}{number}"
    periods = (tags(duration=seconds, start=MIDNIGHT + n * seconds) for n in range(len(values)))
    readings = "".join(
        tags(IntervalReading=extra + tags(timePeriod=period, value=value))
        for period, value in zip(periods, values, strict=True)
    )
    return (
        entry("IntervalBlock", f"{href}/IntervalBlock/1", readings)
        + entry("MeterReading", href, related=[kind])
        + entry("ReadingType", kind, tags(**{"uom": 72, "flowDirection": 1} | facts))
    )


def feed(*entries):
    return OPEN + point() + "".join(entries) + "</feed>"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **hints):
        (tmp_path / "f.xml").write_bytes(text.encode(encoding))
        return read_path(green_button, tmp_path / "f.xml", **hints)

    return read


def test_every_published_channel_has_its_intervals_bounds_and_total():
    files = published("green_button/")
    assert len(files) == 4
    keys = {"import": "flowDirection=1,uom=72", "export": "flowDirection=19,uom=72"}
    for path, meters in files.items():
        rows, _ = read_path(green_button, path)
        assert set(rows.meter) == set(meters)
        assert {keys[c] for c in rows.channel} == meters["meter"].keys() & keys.values()
        for channel, group in rows.groupby("channel"):
            assert_as_published(group, meters["meter"][keys[channel]])


@pytest.mark.parametrize(
    ("entries", "taken", "fed"),
    [
        (series([2, ""], powerOfTenMultiplier=3), [2000], []),
        (series([2000], powerOfTenMultiplier=-3), [2], []),
        (series([7], extra=tags(powerOfTenMultiplier=3)), [7], []),
        (series([400], seconds=900, uom=38), [100], []),
        (series([5]) + series([400], 2, 900, uom=38), [5], []),
        (series([5, -3], flowDirection=4), [5, 0], [0, 3]),
        (series([5, -3], flowDirection=19), [], [5, 3]),
        (
            series([5]) + series([2], 2, flowDirection=4) + series([3], 3, flowDirection=19),
            [5],
            [3],
        ),
        (series([5]) + series([2], 2, flowDirection=4), [2], [0]),
        (series([24, 30], seconds=86400) + series([1] * 24, 2), [1] * 24 + [30], []),
        (series([5]) + series([9], 2, uom=73) + series([9], 3, accumulationBehaviour=3), [5], []),
    ],
    ids=range(11),
)
def test_energy_is_counted_once_and_on_its_side(read, entries, taken, fed):
    rows, _ = read(feed(entries))
    assert [rows.wh[rows.channel == c].tolist() for c in ("import", "export")] == [taken, fed]


@pytest.mark.parametrize(
    ("own", "default", "estimated"), [(8, 0, True), (19, 8, False), ("", 9, True), ("", "", False)]
)
def test_a_readings_quality_overrides_its_types(read, own, default, estimated):
    quality = tags(ReadingQuality=tags(quality=own))
    rows, _ = read(feed(series([1], extra=quality, defaultQuality=default)))
    assert rows.estimated.tolist() == [estimated]


def test_readings_without_times_follow_on_from_the_start_of_their_block(read):
    block = tags(interval=tags(start=MIDNIGHT)) + tags(IntervalReading=tags(value=4)) * 2
    kind = entry("ReadingType", "t", tags(uom=72, intervalLength=900))
    rows, _ = read(feed(kind, entry("IntervalBlock", "b", block)), "utf-16")
    assert (rows.end_s - MIDNIGHT).tolist() == [900, 1800]


def test_gas_is_noted_and_meters_are_named(read):
    gas = point("g", kind=1) + series([9], at="g")
    rows, notes = read(feed(series([1]), gas), meter="home")
    assert (rows.meter.tolist(), len(notes), "gas" in notes[0]) == (["home"], 1, True)
    rows, _ = read(feed(series([1]), gas, point("77"), series([2], at="77")))
    assert dict(zip(rows.meter, rows.wh, strict=True)) == {"1": 1, "77": 2}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (feed(series(["1,5"])), ":3: <value> holds '1,5'"),
        (feed(series([1], seconds=-1)), ":3: a reading needs a start"),
        (feed(series([1], powerOfTenMultiplier=400)), ":5: powerOfTenMultiplier"),
        (feed(series([1]))[:-20], ":5: the XML is damaged or cut short"),
        (feed(series([1]).splitlines()[0]), ":3: no link leads .* ReadingType"),
        (feed(series([1], commodity=7)), ":1: .* only readings of gas"),
        ('<?xml version="1.0" encoding="nonsense"?>' + feed(), ":1: .*encoding"),
    ],
    ids=range(7),
)
def test_a_fault_is_named_with_its_line(read, text, cause):
    with pytest.raises(InputError, match="f.xml" + cause):
        read(text)


def laughs():
    levels = "".join(f'<!ENTITY a{n + 1} "{f"&a{n};" * 10}">' for n in range(9))
    return f'<!DOCTYPE feed [<!ENTITY a0 "ha">{levels}]>{OPEN}&a9;</feed>'


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (laughs, "entities"),
        (lambda: f'<!DOCTYPE feed [<!ENTITY a SYSTEM "other.txt">]>{OPEN}&a;</feed>', "entities"),
        (lambda: OPEN + "<a>" * 10**6, "nested"),
        (lambda: OPEN + '<a b="' + "x" * 10**7, "longer than 1 MB"),
        (lambda: OPEN + "<a>" + "x" * 10**7, "longer than 1 MB"),
        (lambda: OPEN + "".join(f"<a{n}/>" for n in range(10**5)), "too many different names"),
        (None, "at most 500 MB"),
    ],
)
def test_a_hostile_file_is_refused_in_little_memory(tmp_path, make, cause):
    path = tmp_path / "f.xml"
    with path.open("w") as file:
        file.write(make() if make else OPEN)
        if make is None:
            file.truncate(safe_xml.MAX_BYTES + 1)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            read_path(green_button, path)
        assert tracemalloc.get_traced_memory()[1] < 8 * 10**6
    finally:
        tracemalloc.stop()


def test_a_gzipped_feed_is_read(tmp_path):
    (tmp_path / "f.gz").write_bytes(gzip.compress(feed(series([3])).encode()))
    assert read_path(green_button, tmp_path / "f.gz")[0].wh.tolist() == [3]


def test_a_damaged_feed_is_read_or_refused(tmp_path):
    text = feed(series([1, 2]), series([-3], 2, flowDirection=4, powerOfTenMultiplier=1))
    pieces = [b"", b"-", b"0", b"9" * 12, b".", b"<entry/>", b"<IntervalReading/>", b"&x;"]
    fuzz(green_button, tmp_path / "f", text.encode(), pieces, 1000)

from datetime import UTC, datetime

import pytest

from streams.inputs.formats.dsmr import Telegram, parse_telegram, telegrams
from tests.live.telegrams import crc, framed, lines_of, telegram
from tests.shared_data import shared

TEN = datetime(2026, 3, 1, 10, tzinfo=UTC)


def test_both_tariffs_are_added_whatever_the_line_ends():
    assert crc(b"123456789") == 0xBB3D  # the published check value of CRC-16/ARC
    for data in (telegram(), telegram().replace(b"\r\n", b"\n")):
        assert parse_telegram(data) == Telegram("E0042", TEN, 300_255, 1_002)


def test_the_repeated_hour_of_autumn_is_told_apart():
    times = [parse_telegram(telegram(time=f"261025023000{flag}")).at for flag in "SW"]
    assert times == [datetime(2026, 10, 25, hour, 30, tzinfo=UTC) for hour in (0, 1)]


def test_a_meter_may_give_totals_instead_of_tariffs():
    data = framed("1-0:1.8.0(000012.5*kWh)", "1-0:2.8.0(000000340*Wh)")
    assert parse_telegram(data) == Telegram(None, None, 12_500, 340)


def test_the_examples_of_the_specifications():
    old, new = (shared(f"data/formats/dsmr_p1/p1-example-{v}.0.txt").read_bytes() for v in "35")
    assert parse_telegram(old) == Telegram("K8EG004046395507", None, 24_691_356, 24_691_356)
    with pytest.raises(ValueError, match="the checksum is EF2F, but the text gives E47C"):
        parse_telegram(new)
    mended = parse_telegram(new.replace(b"!EF2F", b"!E47C"))
    assert mended.at == datetime(2010, 12, 9, 10, 30, 20, tzinfo=UTC)
    assert mended.import_wh == 246_913_578


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (telegram().replace(b"100.250", b"900.250"), "the checksum is"),
        (telegram()[:90], "cut short"),
        (telegram()[1:], "starts with '/'"),
        (telegram() * 2, "runs on"),
        (telegram(time="260230110000W"), "not a time"),
        (telegram(low_kwh="1,5"), "1-0:1.8.1 is not an amount"),
        (framed(*lines_of()[:3]), "1-0:1.8.2 is missing"),
        (framed(*lines_of(), "1-0:1.8.1(1*kWh)"), "appears 2 times"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_telegram_is_refused_with_the_cause(data, cause):
    with pytest.raises(ValueError, match=cause):
        parse_telegram(data)


def test_a_capture_is_split_with_line_numbers():
    whole, cut = telegram(), b"/ISK5\r\n\r\n1-0:1.8\r\n"
    found = list(telegrams(b"2.8.2(1*kWh)\r\n!ABCD\r\n" + whole + cut + whole + cut))
    assert found == [(3, whole), (13, cut), (16, whole), (26, cut)]

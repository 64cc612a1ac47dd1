"""The quick ways through a large file, against the plain ones."""

import numpy as np
import pytest

from streams.inputs.formats.tabular.row_times import StepInference
from streams.inputs.series.rows import IntervalRows
from streams.inputs.series.spool import Spool
from streams.inputs.tables.stamps import parse_stamp


@pytest.mark.parametrize("room", [0, 2000, 10**6], ids="{} bytes in memory".format)
@pytest.mark.parametrize("seed", range(5))
def test_rows_come_back_whole_and_in_order_however_wide_their_values_grow(seed, room, monkeypatch):
    monkeypatch.setattr("streams.inputs.series.spool._IN_MEMORY_BYTES", room)
    random, given = np.random.default_rng(seed), []
    starts = np.split(900 * random.permutation(4 * 40), 40)
    edges = [
        sign * 2**bits + off for bits in (7, 15, 31, 62) for sign in (1, -1) for off in (-1, 0)
    ]
    with Spool.new_file() as file:
        spool = Spool(file)
        spool.names.number("only")
        for run, start_s in enumerate(starts):
            rows = IntervalRows.blank(len(start_s))
            rows["start_s"] = start_s
            for name in ("values", "line", "updated_s"):
                rows[name] = random.choice([0, *edges[: run // 2]], rows[name].shape)
            spool.add(rows)
            given.append(rows)
        [found] = spool.blocks()
    order = np.argsort(np.concatenate(starts))
    for name, column in found.columns.items():
        assert column.tolist() == np.concatenate([rows[name] for rows in given])[order].tolist()


@pytest.mark.parametrize("ids", [(0, 1, 2), (5, 2**40, 7)])
@pytest.mark.parametrize("order", ["by time", "by series", "shuffled", "twice"])
def test_each_series_has_its_own_step_in_any_order_of_rows(ids, order):
    steps = dict(zip(ids, (900, 1800, 3600), strict=True))
    rows = [(n * step, series) for series, step in steps.items() for n in range(30)]
    if order == "by time":
        rows.sort()
    elif order == "shuffled":
        np.random.default_rng(0).shuffle(rows)
    elif order == "twice":
        rows *= 2
    seconds, series = np.array(rows).T
    lengths = StepInference(None).lengths(series, seconds, ends=False)
    assert lengths.tolist() == [steps[one] for one in series.tolist()]


@pytest.mark.parametrize(
    "offset", ["Z", "+00:00", "-00:30", "+05:45", "+14:00", "+14:01", "+01:60"]
)
@pytest.mark.parametrize("time", ["00:00:00", "23:59:59", "24:00:00", "24:00:01", "10:00:60"])
def test_a_full_iso_stamp_is_read_as_the_same_in_lower_case_is(time, offset):
    def read(text):
        try:
            return parse_stamp(text, None)
        except ValueError as error:
            return str(error)

    for day in ("2024-02-29", "2026-02-29", "2026-12-31", "0001-01-01", "9999-12-31"):
        assert read(text := f"{day}T{time}{offset}") == read(text.lower())

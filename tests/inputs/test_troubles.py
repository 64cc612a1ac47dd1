"""Known readings, written with several troubles at once, give their total or a refusal."""

import shutil
from datetime import timedelta
from itertools import accumulate
from pathlib import Path
from random import Random

import pytest

from streams.errors import InputError
from streams.inputs.hints import FileHints
from streams.inputs.inspection import inspect_files
from tests.cli.driver import write
from tests.inputs.trying import ALONE, billed, lines, times

ROUNDS, BILLED_EVERY = 120, 10
ONE_STAMP = ("start", "time", "end at the last minute")
BOTH_ENDS = ("both", "last minute", "last second", "range", "short range")


def stamps(form, start, length):
    """The names of the columns of time, and a row's cells."""
    end, full = start + length, "%d.%m.%Y %H:%M"
    minute, second = end - timedelta(minutes=1), end - timedelta(seconds=1)
    return {
        "start": {"start": f"{start:{full}}"},
        "time": {"time": f"{start:{full}}"},
        "end at the last minute": {"end": f"{minute:{full}}"},
        "both": {"start": f"{start}", "end": f"{end}"},
        "last minute": {"start": f"{start:{full}}", "end": f"{minute:{full}}"},
        "last second": {"start": f"{start}", "end": f"{second}"},
        "range": {"time": f"{start:{full}} - {end:{full}}"},
        "short range": {"time": f"{start:{full}}-{end:%H:%M}"},
    }[form]


def troubled(random):
    """A file's text, the options that its user gives, and its true Wh by channel."""

    def sometimes(share=0.3):
        return random.random() < share

    minutes, days = random.choice([15, 30, 60]), random.randint(2, 3)
    per_day, length = 1440 // minutes, timedelta(minutes=minutes)
    starts = times(days * per_day, minutes)
    used = [random.randint(1, 900) for _ in starts]
    counts = random.choice([None, None, None, None, "for ever", "daily"])
    form = random.choice(ONE_STAMP[:2] if counts else ONE_STAMP + BOTH_ENDS)
    options = {"meter": "a", "timezone": "Europe/Vienna", "stamps": "start"}
    if counts:
        first = random.choice([0, 32_000, 7_000_000]) * (counts == "for ever")
        values = list(accumulate(used, initial=first))[:-1]
        used = used[:-1]
        if counts == "daily":  # nothing is used just before a reset, where no reading could show it
            values = [wh - values[n - n % per_day] for n, wh in enumerate(values)]
            used = [wh for n, wh in enumerate(used) if (n + 1) % per_day]
        options |= {"values": "registers"} if sometimes(0.7) else {}
    rows = [
        (stamps(form, at, length), wh)
        for at, wh in zip(starts, values if counts else used, strict=True)
    ]
    if not counts and form != "end at the last minute" and sometimes():
        for day in reversed(range(days)):
            cells = stamps(form, starts[day * per_day], timedelta(days=1))
            if form in ONE_STAMP and sometimes(0.5):
                cells = {name: cell[:10] for name, cell in cells.items()}
            day_wh = sum(used[day * per_day :][:per_day])
            rows.insert((day + sometimes(0.5)) * per_day, (cells, day_wh))

    channel, unit, mark = (
        random.choice(["import", "export"]),
        random.choice(["kWh", "Wh"]),
        random.choice(".,"),
    )
    name = random.choice([channel, f"{channel.title()}ed energy", "Energy"])
    options["channel"] = "import" if name != "Energy" and sometimes(0.2) else channel
    unit_row, short = sometimes(), sometimes()
    spare = ["Info", "Info"] if sometimes() else ["Info"]
    time_names = list(rows[0][0])
    table = [[*time_names, name if unit_row and name == "Energy" else f"{name} ({unit})", *spare]]
    table += [[*[""] * len(time_names), unit]] * unit_row
    for cells, wh in rows[:: -1 if sometimes(0.2) else 1]:
        value = str(wh) if unit == "Wh" else f"{wh / 1000:.3f}".replace(".", mark)
        table.append(
            [*cells.values(), value, *["ok"] * (0 if short and sometimes() else len(spare))]
        )
    footers = [["Total", *[""] * (len(time_names) - 1), "99"], ["Created on 05.03.2026 10:00"]]
    table += [footer for footer in footers if sometimes()]
    return lines(*map(";".join, table)), options, {channel: sum(used)}


def billed_wh(text, options, minutes):
    """A row that is taken to be too short has the right total, until it is scaled up."""
    shutil.rmtree("out", ignore_errors=True)
    given = (f"--{name}={value}" for name, value in options.items())
    bills = billed(text, *given, config=ALONE.replace("minutes = 60", f"minutes = {minutes}"))
    return sum(int(bill["consumed_wh"]) + int(bill["produced_wh"]) for bill in bills)


def test_the_result_is_the_true_total_or_a_refusal():
    read = 0
    for seed in range(ROUNDS):
        text, options, true_wh = troubled(Random(seed))
        hints = FileHints(tuple((name, None, value) for name, value in options.items()))
        try:
            found = inspect_files([Path(write("r.csv", text))], hints)
        except InputError:
            continue
        if not found.files[0][1].doubts:
            assert list(found.meters) == ["a"], seed
            wh = {name: 1000 * summary.total_kwh for name, summary in found.meters["a"].items()}
            assert wh == pytest.approx(true_wh, abs=0.01), seed
            read += 1
            if not seed % BILLED_EVERY:
                [summary] = found.meters["a"].values()
                assert billed_wh(text, options, summary.usual_s // 60) == sum(true_wh.values()), (
                    seed
                )
    assert 0.75 * ROUNDS < read < ROUNDS

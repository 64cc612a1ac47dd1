"""What the page shows of one paper."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import NamedTuple

from streams.documents.charts import Chart, ChartSeries

COLOURS = ("shared", "battery", "warning", "sun", "grid", "ink")
HOURS = [f"{hour:02}:00" for hour in range(24)]


class Cell(NamedTuple):
    ours: str
    published: str = ""


@dataclass(frozen=True)
class FiguresTable:
    title: str
    unit: str
    header: Sequence[str]
    rows: Mapping[str, Sequence[Cell]]
    note: str = ""


@dataclass(frozen=True)
class Section:
    source: str
    subject: str
    differences: Sequence[str]  # from the paper's data and experiments
    tables: Sequence[FiguresTable]
    charts: Sequence[Chart]


def cell(ours: float | None, published: float | None = None, places: int = 2) -> Cell:
    """Format our figure beside the published one, which keeps its own digits."""
    return Cell(
        "–" if ours is None else f"{ours:z,.{places}f}",
        "" if published is None else f"{published:,}",
    )


def cells(
    ours: Iterable[float | None], published: Iterable[float | None], places: int = 2
) -> list[Cell]:
    return [cell(*both, places) for both in zip(ours, published, strict=True)]


def ratio(part: float, whole: float) -> float | None:
    return part / whole if whole > 0 else None


def series(named: Mapping[str, Iterable[float]]) -> list[ChartSeries]:
    return [
        ChartSeries(name, colour, [float(value) for value in values])
        for (name, values), colour in zip(named.items(), cycle(COLOURS))
    ]

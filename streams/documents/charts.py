"""The geometry of charts, in per cent of their box. The templates draw them without a script."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from streams.documents.language import figure

_MOST_LABELS = 6
_MOST_STEPS = 4


@dataclass(frozen=True)
class ChartSeries:
    name: str
    colour: str  # a class of the style sheet
    values: Sequence[float | None]


@dataclass(frozen=True)
class Chart:
    """A chart of stacked columns, with lines over them."""

    title: str
    unit: str
    labels: Sequence[str]
    bars: Sequence[ChartSeries] = ()
    lines: Sequence[ChartSeries] = ()

    @cached_property
    def ticks(self) -> list[float]:
        """The axis ticks: round values that span zero and every figure."""
        columns = [[s.values[n] or 0 for s in self.bars] for n in range(len(self.labels))]
        extremes = [
            sum(v for v in column if v * side > 0) for column in columns for side in (1, -1)
        ]
        extremes += [value for line in self.lines for value in line.values if value is not None]
        low, high = min([0, *extremes]), max([0, *extremes])
        rough = (high - low) / _MOST_STEPS or 1
        power = 10.0 ** math.floor(math.log10(rough))
        step = power * next(factor for factor in (1, 2, 5, 10) if factor * power >= rough)
        first = math.floor(low / step)
        return [n * step for n in range(first, max(math.ceil(high / step), first + 1) + 1)]

    def height(self, value: float) -> float:
        return round(100 * (value - self.ticks[0]) / (self.ticks[-1] - self.ticks[0]), 2)

    def stack(self, column: int) -> list[tuple[str, float, float]]:
        """Return the colour, bottom and height of each part of a column, in per cent."""
        parts, ends = [], {True: 0.0, False: 0.0}
        for series in self.bars:
            if value := series.values[column]:
                start = ends[value > 0]
                ends[value > 0] += value
                bottom, top = sorted(map(self.height, (start, start + value)))
                parts.append((series.colour, bottom, round(top - bottom, 2)))
        return parts

    def points(self, line: ChartSeries) -> str:
        width = 100 / len(self.labels)
        return " ".join(
            f"{(n + 0.5) * width:.2f},{100 - self.height(value):.2f}"
            for n, value in enumerate(line.values)
            if value is not None
        )

    def described(self, column: int) -> str:
        values = ((series.name, series.values[column]) for series in (*self.bars, *self.lines))
        parts = [f"{name} {figure(value, '.2f')}" for name, value in values if value is not None]
        return f"{self.labels[column]}: {', '.join(parts) or '-'} {self.unit}"

    def shows_label(self, column: int) -> bool:
        return column % math.ceil(len(self.labels) / _MOST_LABELS) == 0

"""Cremers et al. (2023), section 5."""

from collections.abc import Callable, Sequence
from statistics import fmean

from settlement.planning.shared_assets import HOURS_PER_YEAR
from settlement.planning.sweeps import APPROXIMATIONS, SweepPoint
from streams.documents.charts import Chart
from streams.documents.papers.section import HOURS, Cell, FiguresTable, Section, cell, cells, series
from streams.studies.papers import cremers
from streams.studies.papers.data import Data

_FIGURES = {(9, 1): "3a", (8, 2): "3b", (7, 1, 1, 1): "5a", (3, 3, 3, 1): "5b"}
_MEANS = {  # of section 5.3, which gives none for the last marginal cost
    "3a": (None, 0.0339, 0.1110),
    "3b": (None, 0.0285, 0.0934),
    "5a": (None, 0.0071, 0.0254),
    "5b": (None, 0.0341, 0.0283),
    "6": (None, 0.0199, 0.0220),
}
_LARGE = 100  # members, above which the paper finds every difference below 1 %
_UNIT = "% from the Shapley value"


def section(data: Data, say: Callable[[str], None]) -> Section:
    found = cremers.run_sweeps(data, say)
    sweeps = {
        _FIGURES[mix]: (f"Figure {_FIGURES[mix]}: sizes, in the ratio {_ratio(mix)}", points)
        for mix, points in found.by_size.items()
    }
    sweeps["6"] = f"Figure 6: compositions of {sum(cremers.COMPOSITIONS[0])}", found.by_composition
    differences = [
        "The paper averages its classes from 200 homes in the Thames Valley and 5,251 in London, "
        f"with measured wind. Here they come from the data's {len(data.history.members)} homes, "
        "by the hour and not the half-hour.",
        f"With four classes, sizes end at {cremers.LARGEST[4]} and compositions have "
        f"{sum(cremers.COMPOSITIONS[0])} members. The paper's 200 would take millions of "
        "coalitions. Smaller communities have larger differences.",
        "The paper picks four of nine clusters by shape. Here four are formed, and numbered from "
        "the commonest.",
        "The battery's power, efficiencies and cycle life are not in the paper. They are the "
        "defaults of plan shared-assets.",
    ]
    if found.hours < HOURS_PER_YEAR:
        differences.append(
            f"{found.hours:,} hours are scaled to a year. That can make the differences many "
            "times larger."
        )
    means = FiguresTable(
        "Section 5.3: the mean difference over each sweep",
        _UNIT,
        ["Sweep", *APPROXIMATIONS],
        {
            name: cells((fmean(_means(points, rule)) for rule in APPROXIMATIONS), _MEANS[figure], 4)
            for figure, (name, points) in sweeps.items()
        },
    )
    worst = FiguresTable(
        f"Section 5.3: the largest difference from {_LARGE} members on",
        _UNIT,
        ["Sweep", *APPROXIMATIONS],
        {name: _worst(figure, points) for figure, (name, points) in sweeps.items()},
        "As in the figures, it is of the worse class where there are two, and the mean over "
        "members where there are four.",
    )
    charts = [chart for figure, both in sweeps.items() for chart in _charts(figure, *both)]
    days = series({f"Class {n + 1}": day for n, day in enumerate(found.days)})
    charts.insert(4, Chart("Figure 4: the classes' average days", "kWh", HOURS, lines=days))
    return Section(
        "Cremers et al. (2023)",
        "Approximating the Shapley value of a shared turbine and battery",
        differences,
        [means, worst],
        charts,
    )


def _ratio(mix: Sequence[int]) -> str:
    return ":".join(map(str, mix))


def _means(points: list[SweepPoint], rule: str) -> list[float]:
    return [point.mean_difference(rule) for point in points]


def _worst(figure: str, points: list[SweepPoint]) -> list[Cell]:
    def shown(point: SweepPoint, rule: str) -> float:
        two = len(point.sizes) == 2
        return float(point.differences(rule).max()) if two else point.mean_difference(rule)

    large = [point for point in points if sum(point.sizes) >= _LARGE]
    bound = "below 0.15, for 200" if figure == "6" else "below 1"
    most = (max((shown(point, rule) for point in large), default=None) for rule in APPROXIMATIONS)
    return [cell(value, None, 4)._replace(published=bound) for value in most]


def _charts(figure: str, title: str, points: list[SweepPoint]) -> list[Chart]:
    labels = [_ratio(p.sizes[:2]) if figure == "6" else str(sum(p.sizes)) for p in points]
    if len(points[0].sizes) > 2:
        lines = series({rule: _means(points, rule) for rule in APPROXIMATIONS})
        return [Chart(title, _UNIT, labels, lines=lines)]
    return [
        Chart(
            f"{title}, a {size} home",
            _UNIT,
            labels,
            lines=series({r: [p.differences(r)[kind] for p in points] for r in APPROXIMATIONS}),
        )
        for kind, size in enumerate(("small", "large"))
    ]

"""The case study of Alonso Pedrero et al. (2024), under the paper's roof rule."""

from dataclasses import dataclass

import numpy as np

from settlement.numerics.arrays import Floats
from settlement.planning.investment.costs import Costs, Pv
from settlement.sharing import split_cost
from streams.errors import InputError
from streams.studies.investment import InvestmentPlan, neighbourhood, plan_investment
from streams.studies.papers.data import Data, average_day

BUILDINGS = 11
# The example of section 4.2. Table 2 has only the coalitions that these trees ask for.
TREES: tuple[list[object], ...] = (
    [["A", "B", "C"], "D", "E"],
    [["B", "C", "A"], "E", "D"],
    [["A", "D", "E"], "B", "C"],
    [["A", "C"], "B", "D", "E"],
)
_TABLE_2 = {
    "A": 7, "B": 8, "C": 6, "D": 19, "E": 2,
    "AB": 23, "AC": 16, "AD": 30, "AE": 17, "BC": 18, "BD": 28, "BE": 12, "DE": 26,
    "ABC": 26, "ACD": 36, "ACE": 19, "ADE": 36, "BDE": 33,
    "ABCD": 43, "ABCE": 26, "ABDE": 40, "ACDE": 42, "ABCDE": 45,
}  # fmt: skip


@dataclass(frozen=True)
class CaseStudy:
    plan: InvestmentPlan
    warnings: list[str]  # beyond those about the data
    dealt: bool  # the members have no buildings of their own
    net_kwh: dict[str, Floats]  # each building's surplus under EC-B, on its average day
    in_may: bool  # that day is of May alone


def case_study(data: Data) -> CaseStudy:
    history = data.history
    named = {member.id: member.building for member in data.community.members}
    dealt = not all(named.get(member) for member in history.members)
    count = min(BUILDINGS, len(history.members) // 2)
    homes = {
        member: f"B{number % count + 1:02}" if dealt else str(named[member])
        for number, member in enumerate(history.members)
    }
    place = neighbourhood(history, data.sun, homes, Costs(pv=Pv(whole_roof=True)))
    try:
        plan, warnings = plan_investment(data.community, history, place, homes, "nested-shapley")
    except InputError as error:  # its remedies are options of `plan invest`
        cause = str(error).split("; use ")[0]
        message = f"option `paper` alonso-pedrero: {cause}; give fewer members"
        raise InputError(message) from None
    warnings = [warning for warning in warnings if warning not in history.warnings]
    local = history.clock.local_hours(history.intervals)
    in_may = (local.month == 5).sum() >= 24
    shown = local.month == 5 if in_may else np.ones(len(local.month), np.bool_)
    net_kwh = {}
    for name, sizes in plan.strategies["EC-B"].install.items():
        inside = [homes[member] == name for member in history.members]
        net = sizes.pv_kw * data.sun - history.load_wh[inside].sum(axis=0) / 1000
        net_kwh[name] = average_day(net[shown], local.hour[shown])
    return CaseStudy(plan, warnings, dealt, net_kwh, bool(in_may))


def five_agents(tree: list[object]) -> tuple[dict[str, float], int]:
    """Return the example's nested Shapley value, and the coalitions used, with the empty one."""
    asked = {""}

    def value(coalition: frozenset[str]) -> float:
        asked.add(name := "".join(sorted(coalition)))
        return _TABLE_2[name]

    return split_cost("ABCDE", value, "nested-shapley", tree=tree).shares, len(asked)


def coalitions_valued(branches: int, layers: int) -> int:
    """Count the coalitions that nested Shapley values on a symmetric tree; the root is layer 1."""
    players, asked = branches ** (layers - 1), set()

    def cost(coalition: frozenset[int]) -> float:
        asked.add(coalition)
        return float(sum(coalition) + 1)

    tree = np.arange(players).reshape([branches] * (layers - 1)).tolist()
    split_cost(range(players), cost, "nested-shapley", tree=tree)
    return len(asked)

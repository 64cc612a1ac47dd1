"""What control keeps of its gain when data are late, and what it earns under each scheme.

Every interval's readings go through `wattpool.Stream` with default settings. A cost is what the
members are billed once all true readings have come.
"""

import tomllib
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pandas as pd

from benchmarks.london import ROOT, case_folder
from harness.devices import Delays, run_live

_FIRST_DAY = 212  # March, so that there are both dark and sunny days
_BY_PRICE = {"rule": "price", "internal_price": 0.15}
_DYNAMIC = {"allocation": "dynamic"} | _BY_PRICE
_INCENTIVE = {"name": "incentive", "price": 0.11, "parts": {"producers": 0.5, "consumers": 0.5}}
SCHEMES = {
    "coalitions": {"rule": "egalitarian"},
    "dynamic": _DYNAMIC,
    "static": {"allocation": "static"} | _BY_PRICE,
    "redistributed": {"allocation": "redistributed"} | _BY_PRICE,
    "operator": {"allocation": "operator"} | _BY_PRICE,
    "virtual": {"allocation": "dynamic", "rule": "price", "virtual": True, "incomes": [_INCENTIVE]},
    "two tariffs": _DYNAMIC,
}
_SPOT = {"import_price": {"series": "spot", "markup": 0.12}, "export_price": {"series": "spot"}}
_DELAYS = {
    "all live": Delays(),
    "one meter dead": Delays(dead={"home-02": 7 * 24}),
    "a day late": Delays(late="D"),
    "a month late": Delays(late="M"),
}


@dataclass(frozen=True)
class Case:
    homes: str  # "fontana", "fontana-tou", "few batteries" or "spot"
    days: int
    scheme: str = "dynamic"
    accepts: str = "policy"
    delays: str = "all live"
    disobedient: tuple[str, ...] = ()
    dispatch: dict = field(default_factory=dict)

    @property
    def terms(self) -> dict:
        name = "fontana-tou" if self.homes == "fontana-tou" else "fontana"
        terms = tomllib.loads((case_folder(name) / "community.toml").read_text())
        for number, member in enumerate(terms["members"]):
            if self.homes == "few batteries" and number % 6:
                member.pop("battery", None)
            if "battery" in member:
                member["battery"] |= {"mode": "metered", "accepts": self.accepts}
            if self.scheme == "static":
                member["share"] = 0.058823
            if self.scheme == "two tariffs" and number % 4 > 1:
                member["tariff"] = "other"
                terms["tariffs"] = {"other": {"import_price": 0.32, "export_price": 0.04}}
        if self.homes == "spot":
            terms |= {"timezone": "Europe/Vienna", "interval_minutes": 15, "tariff": _SPOT}
        dispatch = {"controller": "lookahead"} | self.dispatch
        return terms | {"sharing": SCHEMES[self.scheme], "dispatch": dispatch}

    @property
    def owners(self) -> tuple[str, ...]:
        return tuple(member["id"] for member in self.terms["members"] if "battery" in member)

    @property
    def left_alone(self) -> "Case":
        return replace(self, disobedient=self.owners)


@cache
def _hourly_need_wh() -> pd.DataFrame:
    rows = pd.read_csv(case_folder("fontana") / "readings.csv")
    rows["wh"] = ((rows.load_kwh - rows.generation_kwh) * 1000).round().astype(int)
    table = rows.pivot(index="start", columns="meter", values="wh")
    table.index = pd.to_datetime(table.index, utc=True).tz_convert("Etc/GMT+8")
    return table.sort_index().iloc[24 * _FIRST_DAY :]


def _quarter_hours(hourly: pd.DataFrame) -> pd.DataFrame:
    """Move the homes to Austria in April 2024, and give each hour generated quarter-hours."""
    noise = np.random.default_rng(1).normal(0, 60, (len(hourly), 4, hourly.shape[1]))
    wh = hourly.to_numpy()[:, None] / 4 + noise - noise.mean(axis=1, keepdims=True)
    starts = pd.date_range("2024-04-01", periods=4 * len(hourly), freq="15min", tz="Europe/Vienna")
    return pd.DataFrame(wh.reshape(len(starts), -1).round().astype(int), starts, hourly.columns)


def _spot_prices() -> pd.Series:
    rows = pd.read_csv(ROOT.parent / "shared/data/prices/at_2024_hourly.csv.gz")
    prices = pd.Series(rows.eur_per_mwh.to_numpy() / 1000, pd.to_datetime(rows.start_utc))
    return prices["2024-03-25":"2024-09-30"]


def outcome(case: Case) -> tuple[pd.Series, float]:
    """Return each member's cost, and the part of the setpoints that came in time."""
    need, spot, delays = _hourly_need_wh().iloc[: 24 * case.days], None, _DELAYS[case.delays]
    if case.homes == "spot":
        need, spot = _quarter_hours(need), _spot_prices()
    run = run_live(case.terms, need, delays, disobedient=case.disobedient, spot=spot)
    return run.true_costs(), run.in_time


def show_lateness(pool: ProcessPoolExecutor, days: int = 75) -> None:
    for homes in ("fontana", "fontana-tou", "few batteries", "spot"):
        case = Case(homes, days)
        cases = [case.left_alone, *(replace(case, delays=name) for name in _DELAYS)]
        (alone, _), *others = ((c.sum(), part) for c, part in pool.map(outcome, cases))
        print(f"{homes}: {alone:,.2f} with the inverters left alone")
        for name, (cost, in_time) in zip(_DELAYS, others, strict=True):
            kept = (alone - cost) / (alone - others[0][0])
            print(
                f"  {name}: {cost:,.2f}, {kept:.1%} of the gain, {in_time:.2%} in time", flush=True
            )


def show_schemes(pool: ProcessPoolExecutor, days: int = 31) -> None:
    kinds = ("policy", "limits", "modes")
    for homes in ("fontana", "fontana-tou"):
        for scheme in SCHEMES:
            case = Case(homes, days, scheme)
            cases = [case.left_alone, *(replace(case, accepts=kind) for kind in kinds)]
            alone, *costs = (costs.sum() for costs, _ in pool.map(outcome, cases))
            saved = ", ".join(f"{k} {alone - c:,.2f}" for k, c in zip(kinds, costs, strict=True))
            print(f"{homes}, {scheme}: {alone:,.2f} left alone; saved with {saved}", flush=True)


def show_rewards(pool: ProcessPoolExecutor, days: int = 31) -> None:
    for homes, scheme in (
        ("fontana", "dynamic"),
        ("fontana-tou", "static"),
        ("fontana-tou", "virtual"),
    ):
        for dispatch in ({}, {"owner_reward": 0.5}):
            case = Case(homes, days, scheme, dispatch=dispatch)
            cases = [case, *(replace(case, disobedient=(owner,)) for owner in case.owners)]
            obeying, *others = (costs for costs, _ in pool.map(outcome, cases))
            gains = [obeying[o] - costs[o] for o, costs in zip(case.owners, others, strict=True)]
            setting = "with the reward" if dispatch else "without the reward"
            print(
                f"{homes}, {scheme}, {setting}: by disobeying, "
                f"an owner gains {min(gains):,.2f} to {max(gains):,.2f}",
                flush=True,
            )


PARTS = {"lateness": show_lateness, "schemes": show_schemes, "rewards": show_rewards}

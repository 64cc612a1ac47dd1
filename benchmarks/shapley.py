"""The Shapley value on `london`: convolution's speed, the estimator's error, and a month's bills.

pip install -c constraints.txt -e '.[bench]'
python -m benchmarks.shapley
"""

import sys
import time
import tomllib
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

import wattpool
from benchmarks.london import case_folder, drawn_hour, half_hours, readings_frame
from benchmarks.usage import parser_for
from settlement.billing.hours.billable import blank_billable
from settlement.billing.hours.hourly import settle
from settlement.model.config import Community
from settlement.model.terms import TermsSchedule
from settlement.numerics.arrays import Floats, Ints
from settlement.sharing.approximations import adaptive_sampling
from settlement.sharing.games import Game
from settlement.sharing.shapley import by_classes, by_regression, shapley
from settlement.warming import warm_up

BATTERY = {"capacity_kwh": 9.8, "power_kw": 5.0}
HOURS = [(day, hour) for day in (60, 100, 150, 200, 250) for hour in (8, 10, 13, 15)]


def game_of(need_wh: Ints, *, batteries: bool, seed: int = 0) -> Game:
    """As in `london`, every sixth home has a battery. Their levels are drawn at random."""
    owns = (np.arange(need_wh.shape[1]) % 6 == 0) & batteries
    config = Community(
        id="benchmark",
        timezone="UTC",
        currency="GBP",
        interval_minutes=30,
        tariff={"import_price": 0.2, "export_price": 0.1},
        members=[
            {"id": f"{n:04}", "battery": BATTERY if has else None} for n, has in enumerate(owns)
        ],
    )
    billable = blank_billable(TermsSchedule(config.model_dump_json()).terms(0), 1)
    rows = billable.rows
    rows["consumed_wh"], rows["produced_wh"] = need_wh.clip(0), (-need_wh).clip(0)
    rows["import_price"], rows["export_price"], rows["stored_price"] = 200_000, 100_000, 150_000
    rows["coalition"] = 1
    rows["opening_mwh"] = owns * np.random.RandomState(seed).uniform(0, 12e6, len(owns)).clip(
        0, 9.8e6
    )
    game = settle(billable).games.game(0)
    return replace(game, total=game.costs(np.ones((1, len(game)), np.bool_))[0], seed=seed)


def timed(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def speed() -> bool:
    print(
        "| Members | Convolution, s | Adaptive sampling, s | Ratio |\n| ---: | ---: | ---: | ---: |"
    )
    ratios = {}
    for members in (50, 200, 500):
        game = game_of(drawn_hour(members, 150, 9), batteries=False)
        assert shapley(game).method == "convolution"
        exact, sampled = (
            timed(lambda f=f, game=game: f(game)) for f in (shapley, adaptive_sampling)
        )
        ratios[members] = exact / sampled
        print(f"| {members} | {exact:.3f} | {sampled:.3f} | {ratios[members]:.3f} |", flush=True)
    return ratios[200] < 1


def by_shapiq(game: Game, evaluations: int) -> Floats:
    from shapiq import KernelSHAP

    estimator = KernelSHAP(len(game), pairing_trick=True, random_state=game.seed)
    values = estimator.approximate(evaluations, lambda coalitions: game.costs(coalitions > 0))
    return np.array([values[(player,)] for player in range(len(game))])


def accuracy() -> bool:
    print("\n| Evaluations | wattpool | Without netting games | shapiq |\n|" + " ---: |" * 4)
    games = [game_of(drawn_hour(16, *when), batteries=True, seed=n) for n, when in enumerate(HOURS)]
    exact, holds = [by_classes(game) for game in games], True
    estimators = (
        lambda game, budget: by_regression(game, budget).shares,
        lambda game, budget: by_regression(replace(game, netting=None), budget).shares,
        by_shapiq,
    )
    for budget in (1024, 4096):
        errors = []
        for estimate in estimators:
            runs = [[estimate(replace(g, seed=seed), budget) for g in games] for seed in range(5)]
            errors.append(np.sqrt(np.mean((np.array(runs) - exact) ** 2)))
        holds &= errors[0] <= errors[2]
        print(f"| {budget:,} | {' | '.join(f'{error:.1f}' for error in errors)} |", flush=True)
    return holds


def month() -> bool:
    """June, with the batteries starting empty."""
    terms = tomllib.loads((case_folder("london") / "community.toml").read_text())
    intervals = np.arange(151 * 48 - 2, 181 * 48 - 2)
    load, generation = (values[intervals] for values in half_hours())
    meters = sorted(member["id"] for member in terms["members"])
    starts = pd.to_datetime(1_356_998_400 + 1800 * intervals, unit="s", utc=True)
    readings = readings_frame(starts, meters, load, generation)
    start = time.process_time()
    bills = wattpool.settle(terms | {"sharing": {"rule": "shapley"}}, readings).bills
    methods = Counter(bills.drop_duplicates("window_start").method)
    errors = bills.error_micros.to_numpy()
    print(f"\nJune under shapley: {time.process_time() - start:.0f} s, {dict(methods)}")
    print(f"sampled bills, error in micros: {np.sqrt(np.mean(errors[errors > 0] ** 2)):.0f}")
    return methods.total() == 720 and not bills.transfer_micros.sum()


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    warm_up()
    sys.exit(not all([speed(), accuracy(), month()]))

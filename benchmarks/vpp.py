"""ADMM against the central optimum, on the example and on seeded alliances of 3 to 10 plants."""

import time
from datetime import date

from benchmarks.usage import parser_for
from harness.alliances import check_agreement, random_alliance
from settlement.plants.agreement import agree
from settlement.plants.alliance import Alliance
from streams.cli.vpp import EXAMPLE
from streams.inputs.delivery import open_delivery
from streams.studies.vpp import plan_day

SEEDS = range(8, 24)


def compare(name: str, alliance: Alliance) -> None:
    found, seconds = [], []
    for solver in ("central", "admm"):
        started = time.perf_counter()
        found.append(agree(alliance, solver))
        seconds.append(time.perf_counter() - started)
        check_agreement(alliance, found[-1])
    central, admm = found
    print(
        f"{name:<8}{len(alliance.plants):>7}{'convex' if alliance.day.convex else 'on/off':>8}"
        f"{admm.total / central.total - 1:>9.3%}{len(admm.residuals):>12}"
        f"{seconds[0]:>11.1f}{seconds[1]:>8.1f}{'' if admm.converged else '  no agreement'}",
        flush=True,
    )


def main() -> None:
    print("seed     plants   model    above  iterations  central s  ADMM s")
    for convex in (True, False):
        with open_delivery(EXAMPLE, [], [], []) as delivery:
            compare(
                "example", plan_day(delivery, date(2026, 6, 1), "central", convex=convex).alliance
            )
        for seed in SEEDS:
            compare(str(seed), random_alliance(seed, 3 + seed % 8, convex))


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    main()

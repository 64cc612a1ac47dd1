"""ADMM against a proven bound, on seeded alliances whose turbines are dear to start.

Its time is compared with that of the first release's method. It takes about an hour.
"""

import time

from benchmarks.usage import parser_for
from harness.alliances import check_agreement, costly_starts
from settlement.plants.alliance import Agreement, Alliance
from settlement.plants.solvers.agreement import Negotiate, agree, proven_bound
from settlement.plants.solvers.rounds import negotiate_format_1

SEEDS = range(50)  # odd ones have every kind of resource


def timed(alliance: Alliance, negotiate: Negotiate | None) -> tuple[Agreement, float]:
    started = time.process_time()
    agreement = agree(alliance, "admm", negotiate=negotiate)
    return agreement, time.process_time() - started


def compare(seed: int) -> None:
    alliance = costly_starts(seed)
    (first, first_s), (now, now_s) = timed(alliance, negotiate_format_1), timed(alliance, None)
    check_agreement(alliance, now)
    bound = proven_bound(alliance)
    above, first_above = ((found.total - bound) / abs(bound) for found in (now, first))
    print(
        f"{seed:>4}{len(alliance.plants):>8}{above:>9.3%}{now.gap:>9.2%}"
        f"{first_above:>15.3%}{now_s:>8.1f}{first_s:>9.1f}{now_s / first_s:>7.2f}",
        flush=True,
    )


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=SEEDS)
    seeds = parser.parse_args().seeds
    print("seed  plants    above  own gap  first release   CPU s  first s  ratio")
    for seed in seeds:
        compare(seed)


if __name__ == "__main__":
    main()

"""ADMM against `central`, on seeded alliances whose turbines are dear to start.

Odd seeds have every kind of resource, and take up to minutes each. It fails if any alliance is more
than 0.5 % too dear, or if `plan vpp` would warn about more than a tenth.
"""

import sys
import time

from benchmarks.usage import parser_for
from harness.alliances import check_agreement, costly_starts
from settlement.plants.solvers.agreement import agree, proven_bound
from streams.cli.studies.vpp import WIDE_GAP

CLOSE = 0.005


def compare(seed: int, *, prove: bool) -> tuple[bool, bool]:
    """Print an alliance's row, and return whether ADMM came close and whether it warns."""
    alliance, started = costly_starts(seed), time.process_time()
    found = agree(alliance, "admm")
    seconds = time.process_time() - started
    check_agreement(alliance, found)
    if prove:
        name, least = "long search", proven_bound(alliance)
    elif found.total - found.lower_bound <= CLOSE * abs(found.lower_bound):
        name, least = "own bound", found.lower_bound
    else:
        name, least = "central", (central := agree(alliance, "central")).total
        assert central.converged, f"`central` has no schedule for seed {seed}"
        assert found.lower_bound <= least + 1e-6, f"the bound of seed {seed} is false"
    above = (found.total - least) / abs(least)
    print(
        f"{seed:>6}{len(alliance.plants):>8}{above:>9.3%}  {name:<11}{found.gap:>9.2%}"
        f"{seconds:>8.1f}{time.process_time() - started - seconds:>13.1f}",
        flush=True,
    )
    return above <= CLOSE, found.gap > WIDE_GAP


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("first", nargs="?", type=int, default=0, help="the first seed")
    parser.add_argument("count", nargs="?", type=int, default=100)
    parser.add_argument("--prove", action="store_true", help="compare with a long search's bound")
    options = parser.parse_args()
    print("  seed  plants    above  what         own gap   CPU s  reference s")
    seeds = range(options.first, options.first + options.count)
    results = [compare(seed, prove=options.prove) for seed in seeds]
    close, warned = sum(close for close, _ in results), sum(warns for _, warns in results)
    print(f"of {len(seeds)}, {close} are within {CLOSE:.1%}, and {warned} warn")
    sys.exit(close < len(seeds) or 10 * warned > len(seeds))


if __name__ == "__main__":
    main()

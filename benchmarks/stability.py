"""How often `stable` shows a structure to be stable under each rule, on hours of `london`.

python -m benchmarks.stability

A cell has the hours out of 20, and the mean CPU time. `greedy` is the construction by itself.
"""

import time

from benchmarks.formation import HOURS
from benchmarks.london import drawn_hour
from benchmarks.usage import parser_for
from settlement.dispatch.positions import inputs_of_positions
from settlement.formation.forming import form
from settlement.formation.searches.blocking import Stability
from settlement.model.formats import CURRENT_FORMAT, FORMATS
from settlement.model.sections.settings import FormationSettings
from settlement.sharing.rules import RULES
from settlement.warming import warm_up

CASES = ((12, 2), (12, 3), (12, 4), (60, 3), (200, 2))  # members, cap
DRAWS = [(day + later, hour) for day, hour in HOURS for later in range(4)]


def measure(
    rule: str, members: int, max_size: int, version: int = CURRENT_FORMAT
) -> tuple[int, float]:
    settings, stable, seconds = FormationSettings(method="stable", max_size=max_size), 0, 0.0
    for day, hour in DRAWS:
        inputs = inputs_of_positions(drawn_hour(members, day, hour), 0.2, 0.1)
        start = time.process_time()
        solution = form(inputs, settings, rule, [day], rules=FORMATS[version])
        seconds += time.process_time() - start
        stable += solution.stability == [Stability.STABLE]
    return stable, seconds / len(DRAWS)


def main() -> None:
    warm_up()
    heads = (f"{members}, cap {cap}" for members, cap in CASES)
    print(f"| Rule | {' | '.join(heads)} |\n|{' --- |' * (len(CASES) + 1)}")
    greedy = (f"{measure('egalitarian', *case, version=1)[1]:.3f} s" for case in CASES)
    print(f"| greedy | {' | '.join(greedy)} |")
    for rule in RULES:
        cells = ("{}, {:.3f} s".format(*measure(rule, *case)) for case in CASES)
        print(f"| `{rule}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    main()

"""Every speed and memory target, each as a ratio from one run, in one table.

The other benchmarks run by themselves, as in `python -m benchmarks.shapley`.
"""

from importlib import import_module

from benchmarks.table import print_table
from benchmarks.usage import parser_for

PARTS = {
    "embedded": "`wattpool run`, and the command's start-up",
    "restating": "adding a month to a ledger, and restating a year",
    "invoices": "a thousand members' documents, and reconciling their payments",
    "throughput": "the workers' readings per CPU-second; starts a broker",
    "latency": "from an hour's last reading to its last bill; starts a broker",
    "fairness": "300 communities' delay beside a backlog, and beside slow ones; starts a broker",
}


def main(arguments: list[str] | None = None) -> None:
    parser = parser_for(__doc__, "python -m benchmarks")
    parser.epilog = "parts:\n" + "\n".join(f"  {name:<12}{what}" for name, what in PARTS.items())
    parser.add_argument("parts", nargs="*", metavar="PART", help="what to run; by default, all")
    parts = parser.parse_args(arguments).parts or PARTS
    # Before Python 3.12, `choices` would refuse an empty list.
    if unknown := [name for name in parts if name not in PARTS]:
        parser.error(f"no part is called {unknown[0]!r}; choose from {', '.join(PARTS)}")
    print_table([row for name in parts for row in import_module(f"benchmarks.{name}").measure()])


if __name__ == "__main__":
    main()

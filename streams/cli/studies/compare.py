"""`wattpool compare`: what each sharing rule would do to each member."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from streams.cli.hints import NO_HINTS, with_hints
from streams.cli.options import (
    AsJson,
    ConfigFile,
    ForecastFiles,
    PriceFiles,
    ReadingFiles,
    check_page,
    choose,
)
from streams.cli.output import print_text
from streams.errors import InputError
from streams.inputs.hints import FileHints

if TYPE_CHECKING:
    from streams.studies.comparison import RuleComparison

_SLOW_RULES = ("nucleolus", "adaptive-sampling")
_FEW_READINGS = 5000


@with_hints
def compare(
    config: ConfigFile,
    files: ReadingFiles,
    rule: Annotated[
        list[str] | None, Option(help="Compare only this rule with shapley; may be repeated.")
    ] = None,
    chart: Annotated[Path, Option(help="Where to write the chart.")] = Path("compare.html"),
    forecasts: ForecastFiles = None,
    prices: PriceFiles = None,
    as_json: AsJson = False,
    hints: FileHints = NO_HINTS,
) -> None:
    """Show each member's bill under each sharing rule, side by side."""
    from settlement.sharing.rules import PRICE, RULES
    from streams.cli.books.summary import plain_console, print_notes
    from streams.documents.page import comparison_html
    from streams.inputs.delivery import open_delivery
    from streams.studies.comparison import REFERENCE_RULE, RuleComparison, refusal, trial
    from streams.system.files import replace_file
    from streams.system.progress import progress_bar

    for name in rule or []:
        choose("--rule", name, RULES)
    check_page("--chart", chart)
    with (
        progress_bar() as bar,
        open_delivery(config, files, forecasts or [], prices or [], hints) as given,
    ):
        names = list(dict.fromkeys([REFERENCE_RULE, *(rule or RULES)]))
        left_out = {name: cause for name in names if (cause := refusal(given.config, name))}
        if not rule and given.config.sharing.internal_price is None:
            left_out[PRICE] = f"`{PRICE}` needs sharing.internal_price"
        for name in left_out.keys() & set(rule or []):
            raise InputError(f"--rule: {left_out[name]}")
        if not rule and given.readings.spool.count > _FEW_READINGS:
            slow = {name: f"`{name}` is slow; ask for it with --rule" for name in _SLOW_RULES}
            left_out = slow | left_out
        tried = bar.track([name for name in names if name not in left_out], description="Settling")
        comparison = RuleComparison(
            given.config, {name: trial(given, name) for name in tried}, left_out
        )
    print_notes(given.notes)
    replace_file(chart, comparison_html(comparison))
    for code, count in next(iter(comparison.trials.values())).rejected.items():
        plain_console(stderr=True).print(
            f"warning: {count:,} rejected as {code}; `run` lists them."
        )
    if as_json:
        print_text(json.dumps(_as_json(comparison), ensure_ascii=False) + "\n")
    else:
        _print(comparison, chart)


def _as_json(comparison: "RuleComparison") -> dict[str, Any]:
    def in_units(micros: dict[str, int]) -> dict[str, float]:
        return {member: amount / 1e6 for member, amount in micros.items()}

    rules = {
        name: {
            "bills": in_units(trial.bills),
            "worse_off": trial.worse_off,
            "distance_from_shapley": comparison.distance(name),
        }
        for name, trial in comparison.trials.items()
    }
    return {"alone": in_units(comparison.alone), "rules": rules, "left_out": comparison.left_out}


def _print(comparison: "RuleComparison", chart: Path) -> None:
    from settlement.model.currency import in_currency
    from streams.cli.books.summary import figures_table, plain_console
    from streams.documents.wording import SIMULATED

    def money(micros: int) -> str:
        return f"{in_currency(micros, comparison.config.currency):,}"

    trials, console = comparison.trials, plain_console()
    members = figures_table(["member"], ["alone", *(name.replace("-", "-\n") for name in trials)])
    for member, alone in comparison.alone.items():
        bills = (trial.bills[member] for trial in trials.values())
        members.add_row(member, money(alone), *(money(b) + " *"[b > alone] for b in bills))
    rules = figures_table(["rule"], ["  total", "  worse off", "  from shapley"])
    members.padding = rules.padding = 0
    for name, trial in trials.items():
        distance = comparison.distance(name)
        far = "" if distance is None else f"{distance:.1%}"
        rules.add_row(name, money(sum(trial.bills.values())), str(len(trial.worse_off)), far)
    currency = comparison.config.currency
    console.print(f"Energy bills in {currency}, before the guarantee. * is more than alone.")
    console.print(members, rules)
    if comparison.simulated:
        console.print(SIMULATED)
    for cause in comparison.left_out.values():
        console.print(f"Left out: {cause}.")
    console.print(f"The chart is in {chart}.")

"""`wattpool compare`: what each sharing rule would do to each member."""

import math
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
)
from streams.cli.output import (
    figures_table,
    json_line,
    money,
    plain_console,
    print_notes,
    print_text,
    progress,
)
from streams.errors import InputError, check_choice
from streams.inputs.hints import FileHints
from streams.system.files import replace_file

if TYPE_CHECKING:
    from streams.services.deliveries import DeliveryFiles
    from streams.studies.comparison import RuleComparison
    from streams.studies.variant_study import VariantComparison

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
    variants: Annotated[
        Path | None, Option(help="A TOML file of variants of the terms, to compare instead.")
    ] = None,
    generation: Annotated[
        Path | None, Option(help="A file of `kwh_per_kw`, for a variant's new solar.")
    ] = None,
    hints: FileHints = NO_HINTS,
) -> None:
    """Show each member's bill under each sharing rule or variant, side by side."""
    from settlement.sharing.rules import PRICE, RULES
    from streams.documents.page import comparison_html
    from streams.inputs.delivery import open_delivery
    from streams.services.deliveries import DeliveryFiles
    from streams.studies.comparison import REFERENCE_RULE, RuleComparison, refusal, trial
    from streams.system.progress import progress_bar

    for name in rule or []:
        check_choice("rule", name, RULES)
    check_page("--chart", chart)
    if variants and rule:
        raise InputError("--rule: with --variants, give a variant its `sharing.rule` instead")
    if variants:
        delivered = DeliveryFiles(files, forecasts or [], prices or [], hints)
        _compare_variants(config, variants, delivered, generation, chart, as_json)
        return
    if generation:
        raise InputError("--generation: it is for the new solar of --variants")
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
        print_text(json_line(_as_json(comparison)))
    else:
        _print(comparison, chart)


def _compare_variants(
    config: Path,
    variants: Path,
    files: "DeliveryFiles",
    generation: Path | None,
    chart: Path,
    as_json: bool,
) -> None:
    from streams.documents.variants import variants_html
    from streams.services.comparing import compare_variants, rows_of

    with progress("Reading", 1) as show:
        found = compare_variants(config, variants, files, generation=generation, on_progress=show)
    print_notes(found.notes)
    replace_file(chart, variants_html(found))
    if as_json:
        tables = rows_of(found)
        for row in tables["variants"]:  # JSON has no infinity
            row |= {key: str(value) for key, value in row.items() if value in (math.inf, -math.inf)}
        print_text(json_line(tables))
    else:
        _print_variants(found)
        plain_console().print(f"Each member's figures, and the charts, are in {chart}.")


def _print_variants(comparison: "VariantComparison") -> None:
    from settlement.model.faults import abridged
    from streams.documents import variants as words

    lines = [words.coverage_text(comparison), *[words.short_text()] * comparison.is_short]
    currency = comparison.current.config.currency
    for outcome in comparison.outcomes:
        bills, saving = (
            f"{money(outcome.total(name), currency)} {currency}"
            for name in ("amount_micros", "net_saving_micros")
        )
        lines += ["", outcome.name, f"  Bills: {bills}. Saving: {saving}."]
        lines += [f"  Worse off than alone: {abridged(outcome.settled.losers, 10) or 'nobody'}."]
        why = f"; {outcome.price_refusal}" * bool(outcome.price_refusal)
        lines += [f"  Prices at which nobody loses: {words.prices_text(outcome).lower()}{why}."]
        if outcome.payback:
            lines += [f"  Payback time: {words.payback_text(outcome).lower()}."]
        if outcome.is_fitted:
            lines += [f"  {words.trial_text(outcome.trial)}", "", "[sharing]"]
            lines += [words.shares_toml(outcome.shares).rstrip()]
    print_text("\n".join(lines) + "\n\n")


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
    from streams.documents.wording import SIMULATED

    trials, currency = comparison.trials, comparison.config.currency
    members = figures_table(["member"], ["alone", *(name.replace("-", "-\n") for name in trials)])
    for member, alone in comparison.alone.items():
        bills = (trial.bills[member] for trial in trials.values())
        marked = (money(bill, currency) + " *"[bill > alone] for bill in bills)
        members.add_row(member, money(alone, currency), *marked)
    rules = figures_table(["rule"], ["  total", "  worse off", "  from shapley"])
    members.padding = rules.padding = 0
    for name, trial in trials.items():
        distance = comparison.distance(name)
        far = "" if distance is None else f"{distance:.1%}"
        total = money(sum(trial.bills.values()), currency)
        rules.add_row(name, total, str(len(trial.worse_off)), far)
    console = plain_console()
    console.print(f"Energy bills in {currency}, before the guarantee. * is more than alone.")
    console.print(members, rules)
    if comparison.simulated:
        console.print(SIMULATED)
    for cause in comparison.left_out.values():
        console.print(f"Left out: {cause}.")
    console.print(f"The chart is in {chart}.")

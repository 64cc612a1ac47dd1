"""`wattpool form`: one hour's coalitions, from a file of positions."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from streams.cli.options import AsJson, ExportPrice, ImportPrice, Seed, TransformerLoss
from streams.cli.output import counted, json_line, print_text
from streams.errors import InputError, check_choice

if TYPE_CHECKING:
    from settlement.formation.forming import FormedCoalitions
    from settlement.formation.problem import Problem

_STABILITY = {
    "STABLE": "It is stable under `{}`: no group would rather be on its own.",
    "BLOCKED": "No stable structure was found under `{}`: "
    "in this one, some members would rather be on their own.",
    "UNCHECKED": "No stable structure was found under `{}`: "
    "there are too many groups to check this one; lower --max-size, or give fewer members.",
}


def form(
    positions: Annotated[Path, Argument(help="A CSV of member,surplus_kwh[,area].")],
    method: Annotated[
        str, Option(help="The formation method, such as exact, stable, dp or pbil-mw.")
    ] = "exact",
    island: Annotated[
        bool, Option("--island", help="Require each coalition to cover its own need.")
    ] = False,
    max_size: Annotated[int | None, Option(help="The most members in a coalition.")] = None,
    import_price: ImportPrice = 0.20,
    export_price: ExportPrice = 0.10,
    transformer_loss: TransformerLoss = 0.02,
    rule: Annotated[str, Option(help="The sharing rule that stability assumes.")] = "egalitarian",
    encoding: Annotated[str | None, Option(help="A search's genes: set-id or connection.")] = None,
    population: Annotated[int | None, Option(help="The size of a search's population.")] = None,
    iterations: Annotated[int | None, Option(help="The most iterations of a search.")] = None,
    patience: Annotated[
        int | None, Option(help="Stop a search after so many iterations without gain.")
    ] = None,
    initial_probability: Annotated[
        float | None, Option(help="The chance that a search's bit starts as 1.")
    ] = None,
    top_k: Annotated[int | None, Option(help="How many best samples PBIL learns from.")] = None,
    learning_rate: Annotated[float | None, Option(help="The learning rate of PBIL.")] = None,
    mutation: Annotated[float | None, Option(help="The mutation rate of ga and pbil.")] = None,
    crossover: Annotated[
        str | None, Option(help="The crossover of ga: uniform, single-point or segment.")
    ] = None,
    inertia: Annotated[float | None, Option(help="The inertia weight of bpso.")] = None,
    trace: Annotated[bool, Option("--trace", help="Show how a search converged.")] = False,
    worst_case: Annotated[
        bool, Option("--worst-case", help="Also find the stable structure that saves least.")
    ] = False,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Form one hour's coalitions, and say how far from optimal they may be."""
    import numpy as np

    from settlement.dispatch.positions import inputs_of_positions
    from settlement.formation import forming
    from settlement.formation.methods import METHODS, SEARCHES, refusal
    from settlement.formation.problem import ProblemSize
    from settlement.model.faults import validated
    from settlement.model.sections.settings import FormationSettings, SearchSettings
    from settlement.model.sections.tariff import RetailTariff
    from settlement.sharing.rules import RULES
    from streams.inputs.positions_file import read_positions

    check_choice("method", method, METHODS)
    check_choice("rule", rule, RULES)
    if trace and method not in SEARCHES:
        raise InputError(f"--trace: needs a --method that searches: {', '.join(SEARCHES)}")
    if worst_case and method != "stable":
        raise InputError("--worst-case: needs --method stable")
    validated(RetailTariff, import_price=import_price, export_price=export_price)
    budget = {"population": population, "iterations": iterations, "patience": patience}
    bits = {"encoding": encoding, "initial_probability": initial_probability, "mutation": mutation}
    tuning = {"top_k": top_k, "learning_rate": learning_rate, "inertia": inertia}
    search = validated(SearchSettings, crossover=crossover, **budget, **bits, **tuning)
    limits = {"island": island, "max_size": max_size, "transformer_loss": transformer_loss}
    settings = validated(FormationSettings, method=method, search=search, **limits)
    given = read_positions(positions)
    need_wh = np.array([[position.need_wh for position in given.values()]])
    area = np.unique([position.area for position in given.values()], return_inverse=True)[1]
    members, largest_area = len(given), int(np.bincount(area).max())
    shape = ProblemSize(members, min(max_size or members, members), largest_area, search)
    if cause := refusal(method, shape):
        raise InputError(f"--method: {cause}")
    inputs = inputs_of_positions(need_wh, import_price, export_price, area, transformer_loss)
    solved: list[Problem] = []
    solution = forming.form(inputs, settings, rule, [seed], solved.append)
    result = _result(method, list(given), solution)
    if trace:
        result["trace"] = [round(micros) / 1e6 for problem in solved for micros in problem.trace]
    if worst_case:
        result["worst_case"] = _worst_case(solved, result["stable"])
    text = _text(result, [_STABILITY[found.name].format(rule) for found in solution.stability])
    print_text(json_line(result) if as_json else text)


def _result(method: str, ids: list[str], solution: "FormedCoalitions") -> dict[str, Any]:
    from settlement.formation.searches.blocking import Stability

    coalitions: list[list[str]] = [[] for _ in range(solution.coalition.max())]
    for member, number in zip(ids, solution.coalition[0].tolist(), strict=True):
        coalitions[number - 1].append(member)
    by_saving, by_cost = (None if math.isnan(r) else r for r in solution.anarchy[0].tolist())
    return {
        "method": method,
        "value": round(float(solution.saving_micros[0])) / 1e6,
        "upper_bound": round(float(solution.upper_bound_micros[0])) / 1e6,
        "optimal": bool(solution.optimal[0]),
        "stable": solution.stability[0] is Stability.STABLE if solution.stability else None,
        "price_of_anarchy_by_saving": by_saving,
        "price_of_anarchy_by_cost": by_cost,
        "coalitions": coalitions,
    }


def _worst_case(solved: list["Problem"], is_stable: bool) -> dict[str, float | None] | None:
    """Return the worst stable structure's saving and ratios, or None if none is known."""
    from settlement.formation.anarchy import MAX_GROUPS, Anarchy, worst_case
    from settlement.formation.problem import NOISE_MICROS
    from settlement.formation.searches import blocking
    from settlement.formation.searches.exact import exact
    from settlement.formation.searches.stable import ranked_alike

    if not solved or solved[0].bound <= NOISE_MICROS:
        return asdict(Anarchy(0.0, 1.0, 1.0))
    [problem] = solved
    groups, savings = blocking.contenders(problem)
    best, alike = problem.saving(exact(problem).label), ranked_alike(problem)
    if len(savings) > MAX_GROUPS:
        cause = f"the limit is {MAX_GROUPS:,}"
    elif not alike and not blocking.within_budget(groups, problem):
        cause = f"that is too many to split by `{problem.rule}`"
    else:
        rule = problem.rule if alike else blocking.gains_in(groups, problem)
        if found := worst_case(groups, savings, problem.game.solo, rule, best):
            return asdict(found)
        if not is_stable:
            return None
        cause = "too many of them tie"
    raise InputError(
        f"--worst-case: {len(savings):,} groups save something, and {cause}; "
        "lower --max-size, or give fewer members"
    )


def _text(result: dict[str, Any], stability: list[str]) -> str:
    lines = [" + ".join(group) for group in result["coalitions"] if len(group) > 1]
    if alone := [group[0] for group in result["coalitions"] if len(group) == 1]:
        lines.append(f"Alone: {', '.join(alone)}")
    verdict = f"no structure saves more than {result['upper_bound']:,.6f}"
    verdict = "that is proven to be the most" if result["optimal"] else verdict
    lines.append(f"This saves {result['value']:,.6f}; {verdict}.")
    lines += stability
    for measure in ("saving", "cost"):
        if ratio := result[f"price_of_anarchy_by_{measure}"]:
            lines.append(f"Price of anarchy by {measure}: {ratio:.4f}")
    if worst := result.get("worst_case"):
        lines.append(f"The worst stable structure saves {worst['worst_saving']:,.6f}.")
        for measure in ("saving", "cost"):
            if ratio := worst[f"by_{measure}"]:
                lines.append(f"Worst-case price of anarchy by {measure}: {ratio:.4f}")
    if (trace := result.get("trace")) is not None:
        steps = enumerate(zip([0.0, *trace], trace, strict=False), 1)
        lines += [f"Iteration {n:,}: {now:,.6f}" for n, (before, now) in steps if now > before]
        lines.append(f"The search ended after {counted(len(trace), 'iteration')}.")
    return "\n".join(lines) + "\n"

"""`wattpool share`: one cost, split by a rule."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from streams.cli.options import AsJson, ExportPrice, ImportPrice, Seed, TransformerLoss
from streams.cli.output import json_line, print_text
from streams.errors import InputError, check_choice

if TYPE_CHECKING:
    from streams.studies.one_split import OneSplit

_MAX_HOUR_COST = 1e12


def share(
    file: Annotated[Path, Argument(help="A CSV of member,surplus_kwh, or a game as JSON.")],
    rule: Annotated[
        str, Option(help="The sharing rule, such as shapley, nucleolus or static-key.")
    ] = "egalitarian",
    import_price: ImportPrice = 0.20,
    export_price: ExportPrice = 0.10,
    internal_price: Annotated[float | None, Option(help="The price per shared kWh.")] = None,
    transformer_loss: TransformerLoss = 0.02,
    samples: Annotated[int | None, Option(help="The sample budget of a sampling rule.")] = None,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Split an hour's or a game's cost, and check if any group would rather leave."""
    from settlement.model.faults import validated
    from settlement.model.sections.settings import FormationSettings, SharingSettings
    from settlement.model.sections.tariff import Tariff
    from settlement.sharing.rules import RULES
    from streams.inputs.game_file import is_game, read_game
    from streams.inputs.positions_file import read_positions
    from streams.studies.one_split import split_game, split_positions

    check_choice("rule", rule, RULES)
    sharing = validated(SharingSettings, rule=rule, internal_price=internal_price, samples=samples)
    tariff = validated(Tariff, import_price=import_price, export_price=export_price)
    formation = validated(FormationSettings, transformer_loss=transformer_loss)
    if is_game(file):
        split = split_game(read_game(file), sharing, seed)
    else:
        positions = read_positions(file)
        price = max(map(abs, (import_price, export_price, internal_price or 0)))
        if price * sum(abs(p.need_wh) for p in positions.values()) / 1000 > _MAX_HOUR_COST:
            raise InputError(f"{file}: at these prices, the hour's costs are too large to split")
        split = split_positions(positions, tariff, formation, sharing, seed)
    print_text(json_line(asdict(split)) if as_json else _text(split))


def _text(split: "OneSplit") -> str:
    width, sampled = max(map(len, ["member", *split.shares])), any(split.errors.values())
    lines = [f"{'member':<{width}}{'alone':>16}{'share':>16}{'saving':>16}"]
    for name, cost in split.shares.items():
        figures = (split.alone[name], cost, split.alone[name] - cost)
        error = f"  ± {split.errors[name]:,.6f}" if sampled else ""
        lines.append(f"{name:<{width}}{''.join(f'{x:z16,.6f}' for x in figures)}{error}")
    lines.append(f"By the rule {split.rule} ({split.method}).")
    if split.in_core:
        lines.append("It is in the core: no group would pay less on its own.")
    elif split.blocking:
        lines.append(f"It is not in the core: {' + '.join(split.blocking)} would pay less apart.")
    return "\n".join(lines) + "\n"

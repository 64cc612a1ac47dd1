"""Split one hour of positions, or one game, and check the split against the core."""

import math
from dataclasses import dataclass

import numpy as np

from settlement.billing.hours.billable import blank_billable
from settlement.billing.hours.hourly import settle
from settlement.model.config import Community
from settlement.model.sections.settings import FormationSettings, SharingSettings
from settlement.model.sections.tariff import Tariff
from settlement.model.terms import MICROS, TermsSchedule
from settlement.sharing import blocking_coalition, core, split_cost
from settlement.sharing.rules import refusal
from streams.errors import InputError, faults_at
from streams.inputs.game_file import GameFile
from streams.inputs.positions_file import Position


@dataclass(frozen=True)
class OneSplit:
    """One cost split among members, in currency units, and whether it is in the core."""

    rule: str
    method: str
    shares: dict[str, float]
    alone: dict[str, float]
    errors: dict[str, float]
    in_core: bool | None  # None where it cannot be checked
    blocking: list[str] | None


def split_game(game: GameFile, settings: SharingSettings, seed: int) -> OneSplit:
    players = game.players
    with faults_at(game.path):
        split = split_cost(
            players, game.cost, settings.rule, tree=game.tree, samples=settings.samples, seed=seed
        )
    in_core = blocking = None
    if len(players) <= core.MAX_PLAYERS and len(game.costs) == 2 ** len(players) - 1:
        tolerance = 1e-8 * max(map(abs, game.costs.values()))
        blocking = blocking_coalition(split.shares, game.cost, tolerance=tolerance)
        in_core = blocking is None
    alone = {player: game.cost(frozenset([player])) for player in players}
    blockers = sorted(blocking) if blocking else None
    return OneSplit(
        settings.rule, split.method, split.shares, alone, split.errors, in_core, blockers
    )


def split_positions(
    positions: dict[str, Position],
    tariff: Tariff,
    formation: FormationSettings,
    sharing: SharingSettings,
    seed: int,
) -> OneSplit:
    """Split one hour's cost as the stream would bill a single coalition of all the members."""
    if cause := refusal(sharing.rule, len(positions)):
        raise InputError(cause, field="rule")
    members = [
        {"id": name, "area": area or None, "building": building or None}
        | ({} if math.isnan(share) else {"share": share})
        for name, (_, area, building, share) in positions.items()
    ]
    terms = {"tariff": tariff, "formation": formation, "sharing": sharing, "members": members}
    hourly = {"id": "positions", "timezone": "UTC", "currency": "XXX", "interval_minutes": 60}
    config = Community.model_validate(hourly | terms)
    billable = blank_billable(TermsSchedule(config.model_dump_json()).terms(0), 1)
    rows, need_wh = billable.rows, np.array([position.need_wh for position in positions.values()])
    rows["consumed_wh"], rows["produced_wh"] = need_wh.clip(0), (-need_wh).clip(0)
    rows["hours"], rows["coalition"] = seed, 1
    for side in ("import_price", "export_price"):
        rows[side] = round(getattr(tariff, side) * MICROS)
    settled, ids = settle(billable), list(positions)
    shares, alone, errors = (
        dict(zip(ids, (settled.figures[f"{name}_micros"][0] / MICROS).tolist(), strict=True))
        for name in ("amount", "solo", "error")
    )
    in_core = blocking = None
    if settled.games and len(ids) <= core.MAX_PLAYERS:
        amounts = settled.figures["amount_micros"][0].astype(np.float64)
        group, gain = core.most_overcharged(settled.games.game(0), amounts)
        in_core = gain <= len(group)  # each amount was rounded to a micro
        blocking = None if in_core else [ids[member] for member in group]
    method = settled.methods[settled.method[0, 0]]
    return OneSplit(sharing.rule, method, shares, alone, errors, in_core, blocking)

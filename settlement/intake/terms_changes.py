"""Compare two sets of terms, and separate the dated part of an edit from the rest."""

from collections.abc import Iterable, Iterator
from functools import lru_cache

from settlement.intake.edits import shown, with_members_by_id
from settlement.model.config import Change, Community, Table, is_price
from settlement.model.terms import Terms

_NO_BILL_DEPENDS_ON = (
    *("correction_months", "max_ahead_days"),
    *("close_by_clock", "orders_only_on_control"),
)
_SHOWN_CHARACTERS = 40


def differences(old: Terms, new: Terms) -> list[str]:
    """Describe in words each difference between two sets of terms that could change a bill."""
    return [] if old is new else list(_differences(_in_effect(old), _in_effect(new), ""))


def with_dated_entries(old: Terms, new: Terms, changes: Iterable[Change]) -> Community:
    """Return the old terms with the new dates of members and meters, and the keys in `changes`.

    Raises pydantic's `ValidationError` if the two do not fit together.
    """
    tables = with_members_by_id(old.config.model_dump(exclude={"changes"}))
    newer = with_members_by_id(new.config.model_dump(exclude={"changes"}))
    tables["tariffs"] = newer["tariffs"] | tables["tariffs"]
    for name, member in newer["members"].items():
        meters = member["meters"] or []
        if known := tables["members"].get(name):
            known |= {"joined": member["joined"], "left": member["left"]}
            known["meters"] = _with_dated_meters(known["meters"], meters, name)
        elif member["joined"] or (meters and all(meter["from"] for meter in meters)):
            tables["members"][name] = member
    for change in changes:
        named = with_members_by_id(change.model_dump(exclude={"start"}))
        _take_over(named, newer, tables, whole=False)
    return Community.model_validate(tables | {"members": list(tables["members"].values())})


def _with_dated_meters(old: list[Table] | None, new: list[Table], member: str) -> object:
    if not any(meter["from"] or meter["until"] for meter in (*(old or []), *new)):
        return old
    known = {meter["id"]: meter for meter in old or [{"id": member, "channels": []}]}
    dated = [
        known.get(meter["id"], meter) | {"from": meter["from"], "until": meter["until"]}
        for meter in new
        if meter["id"] in known or meter["from"] or meter["until"]
    ]
    named = {meter["id"] for meter in new}
    return dated + [meter for name, meter in known.items() if name not in named]


def _take_over(named: Table, source: Table, target: Table, *, whole: bool = True) -> None:
    """Copy the keys that a change names. Without `whole`, only into tables that both have."""
    for key, value in named.items():
        tables = all(isinstance(t.get(key), dict) for t in (named, source, target))
        if tables and not is_price(value):
            _take_over(value, source[key], target[key], whole=key != "members")
        elif whole and key in source:
            target[key] = source[key]
        elif whole:  # a key that is at its default may be left out
            target.pop(key, None)


@lru_cache(maxsize=8)
def _in_effect(terms: Terms) -> Table:
    tables = terms.config.model_dump(mode="json", exclude={"members", "changes"})
    used = {member.tariff for member in terms.members}
    tables["tariffs"] = {name: t for name, t in tables["tariffs"].items() if name in used}
    for key in _NO_BILL_DEPENDS_ON:
        tables["intake"].pop(key, None)
    tables["sharing"].pop("agreed_key", None)
    members: list[Table] = [
        member.model_dump(mode="json", exclude={"name", "joined", "left"}) | {"meters": {}}
        for member in terms.members
    ]
    for meter, place in terms.meters:
        fields = meter.model_dump(mode="json", exclude={"id", "start", "until"})
        members[place]["meters"][meter.id] = fields | {"channels": sorted(meter.channels)}
    return with_members_by_id(tables | {"members": members})


def _differences(old: object, new: object, key: str) -> Iterator[str]:
    if old == new:
        return
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    elif old is None and isinstance(new, dict):
        yield f"{key} is new"
    elif new is None and isinstance(old, dict):
        yield f"{key} is gone"
    else:
        yield f"{key} is {shown(new, _SHOWN_CHARACTERS)}, not {shown(old, _SHOWN_CHARACTERS)}"

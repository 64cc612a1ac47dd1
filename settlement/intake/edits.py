"""List the edits between two configurations, and carry them into terms that are scheduled."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import orjson

from settlement.model.config import Community, Table, is_price

_ABSENT: Any = object()


@dataclass(frozen=True)
class KeyChange:
    """One difference between two configurations. Values are as in JSON, and None is unset."""

    member: str | None  # None for the community's own keys
    key: str  # dotted; empty where the whole member is added or deleted
    before: Any
    after: Any

    @property
    def name(self) -> str:
        member = [f"member {self.member!r}"] * (self.member is not None)
        return ", ".join(member + [self.key] * bool(self.key))

    def __str__(self) -> str:
        if not self.key:
            return f"{self.name} is {'added' if self.before is None else 'deleted'}"
        return f"{self.name}: {shown(self.before)} becomes {shown(self.after)}"


def key_changes(old: Community, new: Community) -> list[KeyChange]:
    """List what differs, key by key and member by member. The members' order does not count."""
    return list(_changes(_tables(old), _tables(new), ()))


def carried_into(
    scheduled: Community, old: Community, new: Community
) -> tuple[Community, list[KeyChange]]:
    """Return scheduled terms with the edits from `old` to `new`, and the edits that they override.

    Those are of keys that they change themselves. Raises `ValidationError` if the two do not fit.
    """
    overridden: list[KeyChange] = []

    def merged(own: Any, before: Any, after: Any, path: tuple[str, ...]) -> Any:
        if before == after or own == after:
            return own
        if own == before:
            return after
        if not _are_tables(own, before, after):
            overridden.extend(_changes(after, own, path))
            return own
        values = {
            name: merged(
                own.get(name, _ABSENT),
                before.get(name, _ABSENT),
                after.get(name, _ABSENT),
                (*path, name),
            )
            for name in after | own
        }
        return {name: value for name, value in values.items() if value is not _ABSENT}

    tables = merged(_tables(scheduled), _tables(old), _tables(new), ())
    members = list(tables["members"].values())
    return Community.model_validate(tables | {"members": members}), overridden


def _tables(config: Community) -> Table:
    return with_members_by_id(config.model_dump(mode="json"))


def with_members_by_id(tables: Table) -> Table:
    return tables | {"members": {member["id"]: member for member in tables["members"]}}


def _are_tables(*values: Any) -> bool:
    """Tell whether all can be compared key by key. A price is one value, as in a dated change."""
    return all(isinstance(value, dict) and not is_price(value) for value in values)


def _changes(old: Any, new: Any, path: tuple[str, ...]) -> Iterator[KeyChange]:
    old, new = (None if value is _ABSENT else value for value in (old, new))
    if old == new:
        return
    if isinstance(old, list) and isinstance(new, list) and _are_tables(*old, *new):
        old, new = ({str(n): entry for n, entry in enumerate(some, 1)} for some in (old, new))
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from _changes(old.get(name), new.get(name), (*path, name))
    elif path[0] == "members":
        yield KeyChange(path[1], ".".join(path[2:]), old, new)
    else:
        yield KeyChange(None, ".".join(path), old, new)


def shown(value: object, most_characters: int = 60) -> str:
    text = "unset" if value is None else orjson.dumps(value).decode()
    return text if len(text) <= most_characters else f"{text[:most_characters]}…"

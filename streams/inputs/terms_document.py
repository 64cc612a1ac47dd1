"""Edit the text of `community.toml`, and keep its comments, its order and its style."""

import tomllib
from collections.abc import Mapping
from typing import Any

import tomlkit
from tomlkit.items import AoT, InlineTable

from settlement.model.base import Key


class TermsDocument:
    def __init__(self, text: str) -> None:
        self._root = tomlkit.parse(text)

    @property
    def text(self) -> str:
        return tomlkit.dumps(self._root)

    @property
    def tables(self) -> dict[str, Any]:
        """What the text says, as plain values."""
        return tomllib.loads(self.text)

    def put(self, key: Key, value: object) -> None:
        """Set a key, with any tables that lead to it. None takes it out."""
        *path, name = key
        table: Any = self._root
        for part in path:
            if isinstance(part, str) and part not in table:
                if value is None:
                    return
                is_inline = isinstance(table, InlineTable)
                table[part] = tomlkit.inline_table() if is_inline else tomlkit.table()
            table = table[part]
        if value is not None:
            table[name] = _inline(value)
        elif isinstance(name, int) or name in table:
            del table[name]

    def append(self, name: str, entry: Mapping[str, object]) -> None:
        """Add an entry to a list of tables, such as `members`."""
        if name not in self._root:
            self._root[name] = tomlkit.aot()
        entries: Any = self._root[name]
        if not isinstance(entries, AoT):
            entries.append(_inline(entry))
            return
        table = tomlkit.table()
        for key, value in entry.items():
            if value is not None:
                table[key] = _inline(value)
        entries.append(table.add(tomlkit.nl()))


def value_at(tables: Any, key: Key) -> Any:
    for part in key:
        if tables is not None:
            tables = tables[part] if isinstance(part, int) else tables.get(part)
    return tables


def as_toml(tables: Mapping[str, Any]) -> str:
    return tomlkit.dumps(_without_none(tables))


def _without_none(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_none(inner) for key, inner in value.items() if inner is not None}
    return list(map(_without_none, value)) if isinstance(value, list) else value


def _inline(value: Any) -> Any:
    if isinstance(value, Mapping):
        table = tomlkit.inline_table()
        table.update({key: _inline(inner) for key, inner in value.items() if inner is not None})
        return table
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(map(_inline, value))
        return array
    return value

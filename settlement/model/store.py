"""The key-value store in which a stage keeps what it knows of one community."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

REMOVED = "removed"  # the one key that a stage keeps of a community that has been removed


class Store(Protocol):
    """A key-value store whose writes are committed with the outputs of the same event."""

    def get(self, key: str) -> bytes | None: ...

    def put(self, key: str, value: bytes) -> None: ...

    def delete(self, key: str) -> None:
        """Delete a key that will never be read again. An absent key is no error."""


@dataclass(frozen=True)
class PeriodKeys:
    """The keys under which a stage stores one value for each hour, day or month."""

    prefix: str

    def at(self, period: int | str) -> str:
        return f"{self.prefix}/{period}"

    def delete(self, periods: Iterable[int | str], store: Store) -> None:
        for period in periods:
            store.delete(self.at(period))


class MemoryStore:
    def __init__(self) -> None:
        self.values: dict[str, bytes] = {}

    def get(self, key: str) -> bytes | None:
        return self.values.get(key)

    def put(self, key: str, value: bytes) -> None:
        self.values[key] = value

    def delete(self, key: str) -> None:
        self.values.pop(key, None)


class UncommittedStore:
    """Changes that stay in memory, laid over what `read` gives. A change to None is a deletion."""

    def __init__(self, read: Callable[[str], bytes | None]) -> None:
        self._read = read
        self.changes: dict[str, bytes | None] = {}

    def get(self, key: str) -> bytes | None:
        return self.changes[key] if key in self.changes else self._read(key)

    def put(self, key: str, value: bytes) -> None:
        self.changes[key] = value

    def delete(self, key: str) -> None:
        self.changes[key] = None


class PrefixedStore:
    """A view of those keys of another store that have a prefix."""

    def __init__(self, base: Store, prefix: str) -> None:
        self._base, self._prefix = base, prefix

    def get(self, key: str) -> bytes | None:
        return self._base.get(self._prefix + key)

    def put(self, key: str, value: bytes) -> None:
        self._base.put(self._prefix + key, value)

    def delete(self, key: str) -> None:
        self._base.delete(self._prefix + key)

"""The key-value store in which a stage keeps what it knows of one community."""

from typing import Protocol

REMOVED = "removed"  # the one key that a stage keeps of a community that has been removed


class Store(Protocol):
    """A key-value store whose writes are committed with the outputs of the same event."""

    def get(self, key: str) -> bytes | None: ...

    def put(self, key: str, value: bytes) -> None: ...

    def delete(self, key: str) -> None:
        """Delete a key that will never be read again. An absent key is no error."""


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
    """A view of another store, whose changes stay in memory."""

    def __init__(self, base: Store) -> None:
        self._base = base
        self._changes: dict[str, bytes | None] = {}

    def get(self, key: str) -> bytes | None:
        return self._changes[key] if key in self._changes else self._base.get(key)

    def put(self, key: str, value: bytes) -> None:
        self._changes[key] = value

    def delete(self, key: str) -> None:
        self._changes[key] = None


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

"""The key-value store in which a stage keeps what it knows of one community."""

from typing import Protocol


class Store(Protocol):
    """Writes become durable together with the outputs of the event that caused them."""

    def get(self, key: str) -> bytes | None: ...

    def put(self, key: str, value: bytes) -> None: ...

    def delete(self, key: str) -> None:
        """Forget a key that will never be read again. An absent key is no error."""


class MemoryStore:
    def __init__(self) -> None:
        self.values: dict[str, bytes] = {}

    def get(self, key: str) -> bytes | None:
        return self.values.get(key)

    def put(self, key: str, value: bytes) -> None:
        self.values[key] = value

    def delete(self, key: str) -> None:
        self.values.pop(key, None)

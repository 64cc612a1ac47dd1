"""Copies of what a stage carries from hour to hour, taken as each month begins."""

from collections.abc import Sequence
from dataclasses import dataclass

from settlement.model.blocks import Block
from settlement.model.codec import encode, load
from settlement.model.store import Store


class SnapshotHours(Block):
    taken: list[int] = []


@dataclass(frozen=True)
class Snapshots:
    store: Store
    keys: Sequence[str]

    @property
    def hours(self) -> list[int]:
        return (load(SnapshotHours, self.store, "snapshots") or SnapshotHours()).taken

    def take(self, hour: int) -> None:
        for key in self.keys:
            self._copy(key, f"snapshots/{hour}/{key}")
        self.store.put("snapshots", encode(SnapshotHours(taken=[*self.hours, hour])))

    def restore(self, hour: int | None) -> None:
        """Restore an hour's snapshot, or the empty state, and delete it and all later ones."""
        for key in self.keys:
            self._copy(f"snapshots/{hour}/{key}", key)
        self._retain([taken for taken in self.hours if hour is not None and taken < hour])

    def delete_before(self, hour: int) -> None:
        self._retain([taken for taken in self.hours if taken >= hour])

    def _copy(self, source: str, target: str) -> None:
        if (value := self.store.get(source)) is None:
            self.store.delete(target)
        else:
            self.store.put(target, value)

    def _retain(self, retained: list[int]) -> None:
        if gone := sorted(set(self.hours) - set(retained)):
            for hour in gone:
                for key in self.keys:
                    self.store.delete(f"snapshots/{hour}/{key}")
            self.store.put("snapshots", encode(SnapshotHours(taken=retained)))

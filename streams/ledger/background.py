"""Write a run's output on a second thread, while the stages go on with their state in memory.

The two threads never use the connection at the same time, and it all stays one transaction.
"""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from streams.ledger.database import Database, StageStore

_Item = TypeVar("_Item")
_MOST_WAITING = 6  # writes, of which few are large
_MOST_BUFFERED_BYTES = 24 * 2**20  # for each stage


class BackgroundWriter:
    """Makes writes in order. After one has failed, no later one is made."""

    def __init__(self, thread: ThreadPoolExecutor) -> None:
        self._thread, self._waiting = thread, deque[Future[None]]()
        self._has_failed = False

    def submit(self, write: Callable[[_Item], object], item: _Item) -> None:
        self.wait(_MOST_WAITING - 1)
        self._waiting.append(self._thread.submit(self._write_unless_failed, write, item))

    def wait(self, left: int = 0) -> None:
        """Wait until only so many writes are left, and raise what one has raised."""
        while len(self._waiting) > left:
            self._waiting[0].result()
            self._waiting.popleft()

    def _write_unless_failed(self, write: Callable[[_Item], object], item: _Item) -> None:
        # A full disk may have ended the transaction, and then a write would commit by itself.
        if not self._has_failed:
            self._has_failed = True
            write(item)
            self._has_failed = False


@contextmanager
def background_writer() -> Iterator[BackgroundWriter]:
    """However the block ends, the thread has let go of the connection by then."""
    thread = ThreadPoolExecutor(1, "ledger")
    try:
        yield (writer := BackgroundWriter(thread))
        writer.wait()
    finally:
        thread.shutdown(cancel_futures=True)


class BufferedStore:
    """A stage's store whose changes stay in memory until `flush`, or until they are many."""

    def __init__(self, database: Database, stage: str, writer: BackgroundWriter) -> None:
        self._stored, self._writer = StageStore(database, stage), writer
        self._keys = self._stored.all_keys()  # so that a key's absence is known without waiting
        self._changes: dict[str, bytes | None] = {}
        self._size = 0

    def get(self, key: str) -> bytes | None:
        if key in self._changes or key not in self._keys:
            return self._changes.get(key)
        self._writer.wait()
        return self._stored.get(key)

    def put(self, key: str, value: bytes) -> None:
        self._size += len(value) - len(self._changes.pop(key, None) or b"")
        self._changes[key] = value
        if self._size > _MOST_BUFFERED_BYTES:
            self._write_oldest(len(self._changes) // 4 + 1)  # the newest are soon read again

    def delete(self, key: str) -> None:
        self._size -= len(self._changes.pop(key, None) or b"")
        if key in self._keys:
            self._changes[key] = None

    def flush(self) -> None:
        self._write_oldest(len(self._changes))
        self._writer.wait()

    def _write_oldest(self, count: int) -> None:
        changes = {key: self._changes.pop(key) for key in list(self._changes)[:count]}
        deleted = [key for key, value in changes.items() if value is None]
        self._keys.update(changes)
        self._keys.difference_update(deleted)
        self._size -= sum(map(len, filter(None, changes.values())))
        self._writer.submit(self._write, changes)

    def _write(self, changes: dict[str, bytes | None]) -> None:
        # Deletions go first, so that their room is used again.
        for key, value in sorted(changes.items(), key=lambda change: change[1] is not None):
            self._stored.delete(key) if value is None else self._stored.put(key, value)

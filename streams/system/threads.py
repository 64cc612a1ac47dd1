"""Give a second core work: the next item while this one has the last, or a task of its own."""

from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from itertools import islice
from typing import TypeVar

_Item = TypeVar("_Item")
_WITHOUT_THREAD = 2  # most files are no longer, and some readers only look at the start


def read_ahead(items: Iterable[_Item]) -> Generator[_Item, None, None]:
    """Yield the items, and raise their source's errors in their turn. Close it to end early."""
    source, context = iter(items), copy_context()
    yield from islice(source, _WITHOUT_THREAD)

    def take() -> list[_Item]:
        return context.run(list, islice(source, 1))

    taken = take()
    with ThreadPoolExecutor(1, "read-ahead") as thread:
        while taken:
            following = thread.submit(take)
            yield taken[0]
            taken = following.result()


@contextmanager
def meanwhile(work: Callable[[], _Item]) -> Iterator[Future[_Item]]:
    """Do some work on a second thread during a block. It has ended when the block has."""
    with ThreadPoolExecutor(1, "meanwhile") as thread:
        yield (done := thread.submit(work))
        done.result()

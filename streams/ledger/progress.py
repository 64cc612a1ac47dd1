"""The callback by which work on a ledger reports its progress."""

from collections.abc import Callable

OnProgress = Callable[[str, int, int], None]  # takes the step, the parts done, and all its parts


def no_progress(step: str, done: int, total: int) -> None:
    """Show no progress."""

"""Settlement for energy communities. Every name here is public, and is loaded on first use."""

from importlib import import_module
from typing import TYPE_CHECKING

from settlement.errors import InputError

if TYPE_CHECKING:
    from settlement.sharing import Shares, blocking_coalition, split_cost
    from streams.errors import CheckFailedError
    from wattpool._compare import Comparison, compare
    from wattpool._ledger import Ledger, Result
    from wattpool._settle import Books, settle
    from wattpool._stream import Stream

__all__ = [
    "Books",
    "CheckFailedError",
    "Comparison",
    "InputError",
    "Ledger",
    "Result",
    "Shares",
    "Stream",
    "blocking_coalition",
    "compare",
    "settle",
    "split_cost",
]

_HOMES = {
    "Books": "wattpool._settle",
    "settle": "wattpool._settle",
    "Comparison": "wattpool._compare",
    "compare": "wattpool._compare",
    "Ledger": "wattpool._ledger",
    "Result": "wattpool._ledger",
    "CheckFailedError": "streams.errors",
    "Stream": "wattpool._stream",
    "Shares": "settlement.sharing",
    "blocking_coalition": "settlement.sharing",
    "split_cost": "settlement.sharing",
}

if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'wattpool' has no attribute {name!r}")
        import_module("streams.system.compiling").announce_compiling()
        return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__

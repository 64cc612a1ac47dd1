"""Settlement for energy communities. Every name here is public, and is loaded on first use."""

from importlib import import_module
from typing import TYPE_CHECKING

from settlement.errors import InputError

if TYPE_CHECKING:
    from settlement.sharing import Shares, blocking_coalition, split_cost
    from wattpool._settle import Books, settle
    from wattpool._stream import Stream

__all__ = ["Books", "InputError", "Shares", "Stream", "blocking_coalition", "settle", "split_cost"]

_HOMES = {
    "Books": "wattpool._settle",
    "settle": "wattpool._settle",
    "Stream": "wattpool._stream",
    "Shares": "settlement.sharing",
    "blocking_coalition": "settlement.sharing",
    "split_cost": "settlement.sharing",
}

if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'wattpool' has no attribute {name!r}")
        import_module("streams.system.compiling").say_when_compiling()
        return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__

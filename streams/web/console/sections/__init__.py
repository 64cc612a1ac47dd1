"""The console's pages and actions, with a module for each section of its menu."""

from importlib import import_module
from pkgutil import iter_modules


def load() -> None:
    """Import every section, and so declare its routes."""
    for module in iter_modules(__path__):
        import_module(f"{__name__}.{module.name}")

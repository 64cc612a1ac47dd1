"""The language of the page that is being made: its words, numbers and dates.

It is set for each request. Everywhere else, as on the command line, it is English.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from babel import Locale

LANGUAGES = {"en": "English", "de": "Deutsch", "fr": "Français", "it": "Italiano"}
_REGIONS = {"de": ("AT", "CH"), "fr": ("CH",), "it": ("CH",)}  # with formats of their own


@dataclass(frozen=True)
class Language:
    code: str = "en"
    region: str = ""

    @classmethod
    def preferred(cls, chosen: str | None, accepted: str) -> "Language":
        """Take the chosen language, or else the first of a browser's `Accept-Language`."""
        tags = [part.partition(";")[0].strip().partition("-") for part in accepted.split(",")[:20]]
        codes = (chosen, *(code.lower() for code, _, _ in tags))
        code = next((code for code in codes if code in LANGUAGES), "en")
        regions = (region.upper() for _, _, region in tags)
        return cls(code, next((r for r in regions if r in _REGIONS.get(code, ())), ""))


_ENGLISH = Language()
_current = ContextVar("language", default=_ENGLISH)


def current_language() -> Language:
    return _current.get()


@contextmanager
def speaking(language: Language) -> Iterator[None]:
    before = _current.set(language)
    try:
        yield
    finally:
        _current.reset(before)


def gettext(text: str) -> str:
    return translations(_current.get().code).get(text, (text,))[0]


def ngettext(one: str, many: str, count: int) -> str:
    code = _current.get().code
    is_singular = count == 1 or (count == 0 and code == "fr")
    return translations(code).get(one, (one, many))[0 if is_singular else -1]


def _(text: str, /, **values: object) -> str:
    """Translate a text, and fill in its `%(name)s`, as `_` does in a template."""
    return gettext(text) % values


def N_(text: str) -> str:
    """Mark a text for the catalogues, where it is translated later."""
    return text


def figure(value: Decimal | float, form: str = "") -> str:
    """Format a number with its thousands grouped. `form` is as in Python, such as `.3f`."""
    text, language = f"{value:,{form}}", _current.get()
    return text if language == _ENGLISH else text.translate(_symbols(language))


def day_text(day: date, form: str = "medium") -> str:
    """Format a date. `form` is `medium`, `long`, `full`, or a CLDR skeleton such as `MMMd`."""
    from babel.dates import format_date, format_skeleton

    locale = _locale(_current.get())
    if form in ("medium", "long", "full"):
        return str(format_date(day, form, locale))
    return str(format_skeleton(form, day, locale=locale))


def period_text(period: str) -> str:
    """Name a period such as `2026-06`, `2026-Q2`, `2026-H1` or `2026`."""
    from babel.dates import format_date

    year, _dash, part = period.partition("-")
    if part.isdigit():
        month = date(int(year), int(part), 1)
        return str(format_date(month, "LLLL y", _locale(_current.get())))
    if part.startswith("Q"):
        return _("Q%(number)s %(year)s", number=part[1], year=year)
    return _("Half-year %(number)s of %(year)s", number=part[1], year=year) if part else year


@cache
def translations(code: str) -> dict[str, tuple[str, ...]]:
    """Read a language's catalogue: for each English text, its forms for one and for many."""
    path = files("streams.documents").joinpath(f"translations/{code}.po")
    if not path.is_file():
        return {}
    from babel.messages.pofile import read_po

    with path.open("rb") as file:
        messages = [(_forms(one.id), _forms(one.string or "")) for one in read_po(file) if one.id]
    return {english[0]: own for english, own in messages if all(own)}


def _forms(text: str | tuple[str, ...] | list[str]) -> tuple[str, ...]:
    return (text,) if isinstance(text, str) else tuple(text)


@cache
def _locale(language: Language) -> "Locale":
    from babel import Locale

    return Locale(language.code, "GB" if language.code == "en" else language.region or None)


@cache
def _symbols(language: Language) -> dict[int, str]:
    from babel.numbers import get_decimal_symbol, get_group_symbol

    locale = _locale(language)
    return {ord(","): get_group_symbol(locale), ord("."): get_decimal_symbol(locale)}

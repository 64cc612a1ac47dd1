"""Mend the dates, postcodes, names and streets that clubs and spreadsheets put in a register."""

import re
import unicodedata
from collections.abc import Iterable
from datetime import date, timedelta
from functools import cache

from streams.inputs.tables.text import folded

LANGUAGES = ("en", "de", "fr", "it", "es", "nl")
_POSTCODE_DIGITS = dict.fromkeys(("AT", "BE", "CH", "LI", "LU"), 4)
_POSTCODE_DIGITS |= dict.fromkeys(("DE", "ES", "FR", "IT"), 5)
_NUMBER_FIRST = ("FR", "GB", "IE", "LU", "MC")
_DAY_ZERO = date(1899, 12, 30)  # of a spreadsheet's serial numbers
_TIME = re.compile(r"[T ]\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[AP]M|Z|[+-]\d\d:\d\d)?$", re.IGNORECASE)
_DAY_OR_MONTH_FIRST = re.compile(r"(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)")


def date_order_of(texts: Iterable[str]) -> str | None:
    """Return the order of a column's dates with slashes, if some of them leave only one."""
    found = filter(None, (_DAY_OR_MONTH_FIRST.fullmatch(_TIME.sub("", text)) for text in texts))
    pairs = [(int(one[1]), int(one[3])) for one in found if one[2] == "/"]
    orders = {"dmy" if first > 12 else "mdy" for first, second in pairs if max(first, second) > 12}
    return orders.pop() if len(orders) == 1 else None


def parsed_date(text: str, order: str | None, order_of_slashes: str | None) -> date:
    text = _TIME.sub("", text)
    order = order or (order_of_slashes if "/" in text else None)
    if serial := re.fullmatch(r"([3-6]\d{4})([.,]\d+)?", text):
        return _DAY_ZERO + timedelta(int(serial[1]))
    if iso := re.fullmatch(r"(\d{4})([./-])(\d\d?)\2(\d\d?)|(\d{4})(\d\d)(\d\d)", text):
        year, month, day = (int(part) for part in iso.groups("") if part.isdigit())
    elif local := _DAY_OR_MONTH_FIRST.fullmatch(text):
        day, month, year = int(local[1]), int(local[3]), int(local[4])
        is_either = local[2] == "/" and day != month and max(day, month) <= 12
        if order is None and (is_either or (local[2] == "-" and year < 100)):
            raise ValueError("its parts could be either way round; add the option `date_order`")
        if order == "mdy" or (order is None and month > 12 and local[2] == "/"):
            day, month = month, day
    else:
        year, month, day = _spelled_date(text)
    year += 0 if year > 99 else 2000 if year < 70 else 1900
    if not 1970 <= year < 2200:
        raise ValueError("write a date as in 2026-03-15")
    return date(year, month, day)


def _spelled_date(text: str) -> tuple[int, int, int]:
    """Return the year, month and day of a date such as 15-Jan-26 or 15 de enero de 2026."""
    numbers, words = re.findall(r"\d{1,9}", text), re.findall(r"[^\W\d]{3,}", text)
    months = {n for name, n in _months() if words and name.startswith(folded(words[-1]))}
    if len(months) != 1 or len(numbers) != 2:
        raise ValueError("write a date as in 2026-03-15")
    day, year = numbers[:: -1 if len(numbers[0]) == 4 else 1]
    return int(year), months.pop(), int(day)


@cache
def _months() -> set[tuple[str, int]]:
    from babel.dates import get_month_names

    return {("mrz", 3)} | {
        (folded(name), number)
        for locale in (*LANGUAGES, "de_AT")
        for width in ("wide", "abbreviated")
        for number, name in get_month_names(width, locale=locale).items()
    }


def mended_postcode(text: str, country: str) -> str:
    """Undo what taking a postcode for a number does: decimals, grouping, and lost zeros."""
    text = re.sub(r"^(\d+)[.,]00?$", r"\1", unicodedata.normalize("NFKC", text))
    if country not in _POSTCODE_DIGITS:
        return text
    text = re.sub(r"^(\d\d?)[.,'’ ](\d{3})([.,]00?)?$", r"\1\2", text)
    least = 2 if country == "IT" else 4  # Rome's begin with 00
    return text.zfill(_POSTCODE_DIGITS[country]) if text.isdigit() and len(text) >= least else text


def is_odd_postcode(text: str, country: str) -> bool:
    digits = _POSTCODE_DIGITS.get(country)
    return bool(digits) and not re.fullmatch(rf"([A-Z]{{1,2}}-)?\d{{{digits}}}", text)


def full_name(first: str, name: str, infix: str, last: str) -> str:
    """Join a name's columns. `name` may be the first name, the last, or the whole."""
    if name and last and (first or name.endswith(f" {last}")):
        return name
    if any(part.startswith(f"{first} ") for part in (name, last)):
        first = ""
    if last.startswith(f"{name} "):
        name = ""
    return " ".join(filter(None, (first, name, infix, last) if last else (first, infix, name)))


def house_number(text: str) -> str:
    if re.match(r"\d{4}-\d\d-\d\d|\d\d?([./])\d\d?\1\d{4}$|\d\d?[.-] ?[A-Z][a-zä]{2}\.?$", text):
        raise ValueError("a spreadsheet has made a date of it; format the column as text")
    return re.sub(r"^(\d+)[.,]00?$", r"\1", text)


def full_street(street: str, number: str, country: str) -> str:
    if street.endswith(f" {number}") or street.startswith(f"{number} "):
        return street
    return " ".join((number, street) if country in _NUMBER_FIRST else (street, number)).strip()

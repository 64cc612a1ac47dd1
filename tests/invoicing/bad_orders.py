"""Orders that must issue nothing, however they are given, and the books to try them on."""

from typing import NamedTuple

from tests.invoicing.office import PRICED, register
from tests.test_books import configure, file, hours

CHEAPER_MAY = """[[changes]]
from = 2026-05-01
sharing.internal_price = 0.12
[[changes]]
from = 2026-06-01
sharing.internal_price = 0.2
"""
GOOD_ORDERS = [
    {"period": "2026-02", "date": "2026-03-05"},
    {"cancel": "2026-000002", "date": "2026-03-06"},
]
DOCUMENTS = 3  # that those issue


class BadOrder(NamedTuple):
    order: dict
    field: str
    cause: str  # its beginning


def _bad(field, cause, date="2026-07-02", **order):
    return BadOrder(order | {"date": date}, field, cause)


BAD_ORDERS = [
    _bad("date", "the date 2162-07-02 is more than a month from", "2162-07-02", period="2026-01"),
    _bad(
        "date", "the date 2162-07-02 is more than a month from", "2162-07-02", cancel="2026-000001"
    ),
    _bad("date", "the date 2026-03-01 is before that of the last", "2026-03-01", period="2026-01"),
    _bad(
        "date",
        "the date 2026-04-30 is before the end of 2026-05",
        "2026-04-30",
        period="2026-05",
        keep_terms=True,
    ),
    _bad("period", "2026-06 is not final", period="2026-06"),
    _bad("period", "2026-09 is not final", period="2026-09"),
    _bad(
        "accept_estimates",
        "more than 5% of 2026-03 is estimated for 'flat' (64.5%)",
        period="2026-03",
    ),
    _bad(
        "accept_estimates",
        "2026-04 is not billed from 2026-04-11 00:00 to 2026-04-25 00:00",
        period="2026-04",
    ),
    _bad(
        "keep_terms",
        "2026-05 was billed under other terms: in the configuration "
        "sharing.internal_price is 0.12, not 0.2",
        period="2026-05",
    ),
    _bad("cancel", "there is no document 2026-000009", cancel="2026-000009"),
    _bad("cancel", "2026-000003 is a cancellation", cancel="2026-000003"),
]


def write_inputs():
    """`c.toml` bills the readings, and `issuer.toml` is an edit of it that comes too late for May.

    March lacks 20 days of the flat, April has two weeks of silence, and June has only begun.
    """
    configure("flat", "pv", terms=PRICED + CHEAPER_MAY)
    register()
    configure("flat", "pv", terms=PRICED)
    return file(
        "readings.csv",
        hours("flat", "2026-01-31", 24 * 34),
        hours("flat", "2026-03-26", 24 * 16),
        hours("pv", "2026-01-31", 24 * 70, "0,2"),
        hours("flat", "2026-04-25", 24 * 39),
        hours("pv", "2026-04-25", 24 * 39, "0,2"),
    )


def as_flags(order):
    flags = ((f"--{name.replace('_', '-')}", value) for name, value in order.items())
    return [flag if value is True else f"{flag}={value}" for flag, value in flags]

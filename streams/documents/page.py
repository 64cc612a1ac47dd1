"""Render the templates. Every page holds its own styles, so it also works as an offline file."""

from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime, timedelta
from decimal import Decimal
from functools import cache
from pathlib import Path
from pickle import UnpicklingError
from typing import TYPE_CHECKING, NamedTuple

import jinja2
from jinja2 import Environment, PackageLoader, StrictUndefined, pass_context
from jinja2.bccache import Bucket, FileSystemBytecodeCache
from jinja2.runtime import Context

from settlement.model.clock import Clock
from settlement.model.config import Community
from settlement.model.currency import in_currency, unit_micros
from settlement.model.terms import MICROS
from settlement.numerics.arrays import Ints
from settlement.sharing.rules import RULES
from streams.documents.calendar import PageDate
from streams.documents.frame import FRAME
from streams.documents.gaps import ALL_TIME, Gaps
from streams.documents.language import (
    _,
    current_language,
    day_text,
    figure,
    gettext,
    ngettext,
    period_text,
)
from streams.documents.views import Link, View
from streams.documents.wording import SIMULATED, label_of, quantity_of
from streams.errors import InputError
from streams.ledger.communities import find_community
from streams.ledger.database import Database, reading
from streams.ledger.queries import latest_statements
from streams.ledger.reports.account import ENTRIES
from streams.ledger.reports.sums import Span, added, by_hour
from streams.ledger.reports.totals import Totals
from streams.system.files import replace_file

if TYPE_CHECKING:
    from streams.studies.comparison import RuleComparison


def no_link(*_page: object, **_parameters: object) -> None:
    return None


class Yardstick(NamedTuple):
    billed_micros: int
    optimum_micros: int
    is_bound: bool


class _CompiledTemplates(FileSystemBytecodeCache):
    """Keeps compiled templates beside this module's bytecode, if they can be written there."""

    def __init__(self) -> None:
        # Jinja notices a changed template, but not an upgrade, nor other options in this file.
        here = Path(__file__)
        version = f"{jinja2.__version__}-{here.stat().st_mtime_ns}"
        super().__init__(str(here.parent / "__pycache__"), f"%s-{version}.jinja")

    def load_bytecode(self, bucket: Bucket) -> None:
        with suppress(OSError, EOFError, UnpicklingError):
            super().load_bytecode(bucket)

    def dump_bytecode(self, bucket: Bucket) -> None:
        with suppress(OSError):
            super().dump_bytecode(bucket)


def prepare_report() -> None:
    """Load the report's templates and its names of days, ahead of its figures."""
    for name in ("community", "base", "parts", "reading"):
        templates().get_template(f"{name}.html")
    day_text(date.min)


def report_html(database: Database, name: str, yardstick: Yardstick | None = None) -> str:
    """Render all months and the last whole day."""
    community = find_community(database, name)
    if community.last_s is None:
        unbilled = Gaps.of(database, community, None, ALL_TIME).rows(community.clock)
        rows = [row for own in unbilled.values() for row in own]
        return render(
            "message.html", title=name, message=_("Nothing could be billed yet."), rows=rows
        )
    shown, clock = PageDate.of(community), community.clock
    if clock.hour_at(community.last_s) != clock.day_hours(shown.day)[-1]:
        shown = replace(shown, day=max(shown.day - timedelta(days=1), shown.first))
    view = View(database, community, shown, no_link, whole=True)
    return render("community.html", community.currency, view=view, yardstick=yardstick)


def comparison_html(comparison: "RuleComparison") -> str:
    """Render a bar chart of the members' savings under each rule."""
    savings = {
        name: {member: trial.alone[member] - bill for member, bill in trial.bills.items()}
        for name, trial in comparison.trials.items()
    }
    figures = [0, *(saving for by_member in savings.values() for saving in by_member.values())]
    low, width = min(figures), max(figures) - min(figures) or 1
    return render(
        "comparison.html",
        comparison.config.currency,
        config=comparison.config,
        comparison=comparison,
        savings=savings,
        words={name: rule.in_words for name, rule in RULES.items()},
        place=lambda micros: round(1 + 98 * (micros - low) / width, 2),
    )


def render(template: str, currency: str = "", link: Link = no_link, **values: object) -> str:
    return templates().get_template(template).render(currency=currency, link=link, **values)


@cache
def templates() -> Environment:
    pages = Environment(
        loader=PackageLoader("streams.documents"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        extensions=["jinja2.ext.i18n"],
        bytecode_cache=_CompiledTemplates(),
    )
    pages.install_gettext_callables(gettext, ngettext, newstyle=True)  # type: ignore[attr-defined]
    pages.globals |= {"current_frame": FRAME.get, "current_language": current_language}
    pages.globals |= {"SIMULATED": SIMULATED, "ENTRIES": ENTRIES}
    pages.filters |= {
        "label": label_of,
        "translated": gettext,
        "quantity": quantity_of,
        "money": _money,
        "amount": _amount,
        "saved": _saved,
        "exact": lambda micros: figure(Decimal(micros).scaleb(-6), "f"),
        "kwh": lambda wh, places=0: figure(wh / 1000, f".{places}f"),
        "number": lambda value: figure(value, ".10g"),
        "day": day_text,
        "period": period_text,
        "moment": _moment,
    }
    return pages


def _moment(stamp: str, clock: Clock) -> str:
    local = datetime.fromisoformat(stamp).astimezone(clock.zone)
    return f"{day_text(local.date())} {local:%H:%M}"


def _rounded(micros: int, currency: str) -> Decimal:
    return in_currency(micros + unit_micros(currency) // 2, currency)


@pass_context
def _money(context: Context, micros: int | None) -> str:
    return "" if micros is None else figure(_rounded(micros, context["currency"]))


@pass_context
def _amount(context: Context, micros: int) -> str:
    return f"{_money(context, micros)}\N{NO-BREAK SPACE}{context['currency']}"


@pass_context
def _saved(context: Context, row: Totals) -> str:
    """Format a saving as the difference of the two rounded costs, so that its row adds up."""
    currency = context["currency"]
    return figure(_rounded(row.alone_micros, currency) - _rounded(row.together_micros, currency))


def billed_over(folder: Path, config: Community, intervals: Ints) -> int:
    """Return the micros that a ledger billed, which must be for exactly these intervals' hours."""
    # Its batteries start empty only once, so a part of a longer run would not compare.
    first, last = (
        int(interval) // config.clock.intervals_per_hour for interval in intervals[[0, -1]]
    )
    with reading(folder, checked=False) as database:
        community = find_community(database, config.id)
        span = Span(community, range(first, last + 1))
        if (community.first_s, community.last_s) != (span.starts_s[0], span.starts_s[-1]):
            raise InputError(f"{folder} has other hours than these readings", field="report")
        monthly = (s.income_micros + s.peak_micros for s in latest_statements(database, config.id))
        return added(by_hour(database, span).values()).amount_micros + sum(monthly)


def add_to_report(
    folder: Path, community: str, billed: int, optimum: float, is_bound: bool
) -> None:
    """Put the offline optimum beside what a ledger billed."""
    with reading(folder, checked=False) as database:
        yardstick = Yardstick(billed, round(optimum * MICROS), is_bound)
        page = report_html(database, community, yardstick)
    replace_file(folder / "report.html", page)

"""Pages that are each one offline file."""

from typing import TYPE_CHECKING

from jinja2 import Environment, PackageLoader, StrictUndefined

from settlement.model.config import Community
from settlement.model.currency import in_currency
from settlement.model.records import StatementRecord
from settlement.sharing.rules import RULES
from streams.ledger.totals import totals_by, totals_of

if TYPE_CHECKING:
    from streams.comparison import Comparison


def report_html(config: Community, statements: list[StatementRecord]) -> str:
    """What the community and each member paid and saved."""
    return _render(
        "report.html",
        config,
        total=totals_of(statements),
        months=totals_by("period", statements),
        members=totals_by("member", statements),
        provisional={s.period for s in statements if s.status == "provisional"},
    )


def comparison_html(comparison: "Comparison") -> str:
    """A bar chart of the members' savings under each rule."""
    savings = {
        name: {member: trial.alone[member] - bill for member, bill in trial.bills.items()}
        for name, trial in comparison.trials.items()
    }
    figures = [0, *(saving for by_member in savings.values() for saving in by_member.values())]
    low, width = min(figures), max(figures) - min(figures) or 1
    return _render(
        "comparison.html",
        comparison.config,
        comparison=comparison,
        savings=savings,
        words={name: rule.in_words for name, rule in RULES.items()},
        place=lambda micros: round(1 + 98 * (micros - low) / width, 2),
    )


def _render(template: str, config: Community, **values: object) -> str:
    pages = Environment(
        loader=PackageLoader("streams.report", "."), autoescape=True, undefined=StrictUndefined
    )
    pages.filters["money"] = lambda micros: f"{in_currency(micros, config.currency):,}"
    pages.filters["kwh"] = lambda wh: f"{wh / 1000:,.0f}"
    return pages.get_template(template).render(config=config, **values)

"""`report.html`: what the community and each member paid and saved, in one offline file."""

from jinja2 import Environment, PackageLoader, StrictUndefined

from settlement.model.config import Community
from settlement.model.currency import in_currency
from settlement.model.records import StatementRecord
from streams.ledger.totals import totals_by, totals_of


def report_html(config: Community, statements: list[StatementRecord]) -> str:
    pages = Environment(
        loader=PackageLoader("streams.report", "."), autoescape=True, undefined=StrictUndefined
    )
    pages.filters["money"] = lambda micros: f"{in_currency(micros, config.currency):,}"
    pages.filters["kwh"] = lambda wh: f"{wh / 1000:,.0f}"
    return pages.get_template("report.html").render(
        config=config,
        total=totals_of(statements),
        months=totals_by("period", statements),
        members=totals_by("member", statements),
        provisional={s.period for s in statements if s.status == "provisional"},
    )

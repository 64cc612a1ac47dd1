"""The page that sets variants of the terms side by side, and its sentences."""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from streams.documents.language import _, figure, ngettext, period_text
from streams.documents.page import render
from streams.studies.variant_study import HeldOutTrial, VariantComparison, VariantOutcome


@dataclass(frozen=True)
class BarScale:
    """Places figures in per cent of a bar chart's width. It spans zero and all finite figures."""

    low: float
    high: float

    @classmethod
    def of(cls, figures: Iterable[float]) -> "BarScale":
        finite = [0, *filter(math.isfinite, figures)]
        return cls(min(finite), max(finite))

    def place(self, value: float) -> float:
        part = (value - self.low) / (self.high - self.low or 1)
        return round(min(max(1 + 98 * part, 0), 100), 2)


def page_values(comparison: VariantComparison, names: Mapping[str, str]) -> dict[str, object]:
    """Return what the template `variants.html` needs. `names` are the members'."""
    outcomes = comparison.outcomes
    members = (own for outcome in outcomes for own in outcome.settled.members.values())
    ranges = [outcome.prices for outcome in outcomes if outcome.prices]
    labels = {m.id: m.name for m in comparison.current.config.members if m.name}
    return {
        "comparison": comparison,
        "currency": comparison.current.config.currency,
        "names": labels | dict(names),
        "saving_scale": BarScale.of(own.net_saving_micros for own in members),
        "price_scale": BarScale.of(end for own in ranges for end in (own.low, own.high)),
        "year_scale": BarScale.of(o.payback.years for o in outcomes if o.payback),
        **{text.__name__: text for text in _TEXTS},
    }


def variants_html(comparison: VariantComparison) -> str:
    values = page_values(comparison, {})
    currency = str(values.pop("currency"))
    return render("variants-page.html", currency, **values)  # type: ignore[arg-type]


def coverage_text(comparison: VariantComparison) -> str:
    settled = comparison.current.settled
    days = math.ceil(settled.hours / 24)
    text = ngettext(
        "The readings cover %(days)s day of %(months)s.",
        "The readings cover %(days)s days of %(months)s.",
        days,
    )
    return text % {"days": figure(days), "months": _span(settled.months)}


def short_text() -> str:
    return _(
        "That is less than a year. A payback time takes the whole year to be like those days, "
        "so it comes out too short from sunny months, and too long from dark ones."
    )


def prices_text(outcome: VariantOutcome) -> str:
    if outcome.price_refusal:
        return _("No range can be worked out for these terms")
    if (prices := outcome.prices) is None:
        return _("Somebody loses at every price")
    low, high = figure(prices.low, ".4f"), figure(prices.high, ".4f")
    if math.isinf(prices.low):
        return _("Any price") if math.isinf(prices.high) else _("Up to %(high)s", high=high)
    if math.isinf(prices.high):
        return _("From %(low)s", low=low)
    return _("From %(low)s to %(high)s", low=low, high=high)


def payback_text(outcome: VariantOutcome) -> str:
    if outcome.payback is None:
        return ""
    years = outcome.payback.years
    return _("Never") if math.isinf(years) else _("%(years)s years", years=figure(years, ".1f"))


def trial_text(trial: HeldOutTrial | None) -> str:
    if trial is None:
        return _("With readings of only one month, the shares cannot be tried on another.")
    return _(
        "Shares fitted to %(earlier)s alone would have shared %(fitted)s kWh in %(later)s. "
        "Equal shares would have shared %(equal)s kWh, and the dynamic key %(dynamic)s kWh.",
        earlier=_span(trial.fitted_on),
        later=_span(trial.judged_on),
        fitted=figure(trial.fitted_wh / 1000, ".0f"),
        equal=figure(trial.equal_wh / 1000, ".0f"),
        dynamic=figure(trial.dynamic_wh / 1000, ".0f"),
    )


def shares_toml(shares: Mapping[str, float]) -> str:
    """Write shares as the keys of a `[sharing]` table."""
    lines = (f"{json.dumps(meter, ensure_ascii=False)} = {w:.6f}\n" for meter, w in shares.items())
    return 'allocation = "static"\n\n[[sharing.rounds]]\n[sharing.rounds.shares]\n' + "".join(lines)


def _span(months: list[str]) -> str:
    return " – ".join(dict.fromkeys(map(period_text, (months[0], months[-1]))))


_TEXTS = (coverage_text, short_text, prices_text, payback_text, trial_text, shares_toml)

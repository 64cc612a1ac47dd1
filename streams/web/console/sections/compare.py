"""Comparing variants of the terms, which changes nothing in the books."""

from collections.abc import Iterator
from typing import Any

from settlement.model.config import Community
from settlement.sharing.rules import PRICE
from streams.documents.language import N_, _, figure, gettext
from streams.documents.variants import page_values
from streams.inputs.config_file import read_config
from streams.services.comparing import compare_variants
from streams.services.deliveries import DeliveryFiles
from streams.studies.variants import gives_no_share
from streams.web.console.forms import Form, FormError
from streams.web.console.routing import Page, Visit, action, page

_KEYS: dict[str, tuple[str, dict[str, Any]]] = {
    "dynamic": (N_("Dynamic key"), {"sharing": {"allocation": "dynamic"}}),
    "equal": (N_("Static key with equal shares"), {"shares": "equal"}),
    "fitted": (N_("Static key with the shares that lose least"), {"shares": "fitted"}),
}
_RULES = {
    "egalitarian": N_("Everybody saves the same"),
    "proportional": N_("Savings in proportion to the bills"),
    "shapley": N_("Savings by what each member adds"),
}
_PRICE_FIELDS = ("price_1", "price_2", "price_3")


@page("compare", needs_books=False)
def compare(visit: Visit) -> Page:
    terms = visit.workspace.terms
    config = read_config(terms, []) if terms.exists() else None
    return Page(
        "compare.html",
        config=config,
        meters={meter: meter for meter in ["", *sorted(config.meter_ids() if config else ())]},
        keys={key: gettext(label) for key, (label, _keys) in _KEYS.items()},
        rules={rule: gettext(label) for rule, label in _RULES.items()},
        price_fields=_PRICE_FIELDS,
    )


@action("compare-variants", on="compare")
def compare_chosen(visit: Visit) -> Page:
    form, workspace = visit.form, visit.workspace
    config = read_config(workspace.terms, [])
    if not (variants := list({one["name"]: one for one in _variants(form, config)}.values())):
        raise FormError({"keys": _("Choose at least one thing to compare.")})
    comparison = compare_variants(
        workspace.terms,
        variants,
        DeliveryFiles(form.sources("readings"), prices=form.sources("prices"), hints=form.hints()),
        books=workspace.location if workspace.community() else None,
        generation=next(iter(form.sources("generation")), None),
        current_name=_("Current terms"),
        on_progress=visit.on_progress,
    )
    return Page("compared.html", **page_values(comparison, workspace.names()))


def _variants(form: Form, config: Community) -> Iterator[dict[str, Any]]:
    for key, (label, keys) in _KEYS.items():
        if key in form.all("keys"):
            yield {"name": gettext(label), **keys}
    for name in _PRICE_FIELDS:
        if (price := form.decimal(name)) is not None:
            prices = dict.fromkeys(("internal_price", "producer_price"), float(price))
            label = _("Price of %(price)s", price=figure(price))
            yield {"name": label, "sharing": {"rule": PRICE, **prices}}
    for rule, label in _RULES.items():
        if rule in form.all("rules"):
            yield {"name": gettext(label), "sharing": {"rule": rule}}
    solar = _purchase(form, "solar", "kw")
    if solar and (like := form.optional("solar_like")):
        solar |= {"like": like, "like_kw": _positive(form, "solar_like_kw")}
    elif solar and not form.all("generation"):
        raise FormError({"solar_like": _("This is needed.")})
    if solar:
        yield {"name": _("More solar"), "solar": solar}
    battery = _purchase(form, "battery", "capacity_kwh", "power_kw")
    if battery and gives_no_share(config):
        label = _("A shared battery, with the dynamic key")
        yield {"name": label, "battery": battery, "sharing": {"allocation": "dynamic"}}
    elif battery:
        yield {"name": _("A shared battery"), "battery": battery}
    if solar and battery:
        yield {"name": _("More solar and a shared battery"), "solar": solar, "battery": battery}


def _purchase(form: Form, kind: str, *sizes: str) -> dict[str, Any]:
    if not form.has_any([f"{kind}_{key}" for key in (*sizes, "cost", "yearly_cost")]):
        return {}
    figures = {key: _positive(form, f"{kind}_{key}") for key in (*sizes, "cost")}
    running = f"{kind}_yearly_cost"
    return figures | {"yearly_cost": _positive(form, running) if form.decimal(running) else 0.0}


def _positive(form: Form, name: str) -> float:
    if (value := form.decimal(name) or 0) <= 0:
        raise FormError({name: _("Write a number above zero.")})
    return float(value)

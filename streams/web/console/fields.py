"""Fields of the forms that edit the terms and the register: how each is shown, read and checked."""

import json
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from decimal import Decimal
from typing import Any, Literal

from settlement.model.base import FIRST_YEAR, LAST_YEAR, Key, composed, key_text
from settlement.model.clock import Clock
from streams.documents.language import N_, _, current_language, figure, gettext
from streams.errors import InputError
from streams.inputs.register import IS_EMPTY
from streams.inputs.terms_document import value_at
from streams.services.backends import DeliveryOptions
from streams.services.editing import change_terms
from streams.services.workspace import Workspace, digest_of
from streams.web.console.forms import Form, FormError
from streams.web.console.routing import Done, Page, Visit

Kind = Literal["text", "lines", "price", "fee", "vat", "part", "whole", "date"]
_HIGHEST_PRICE = dict.fromkeys(("EUR", "CHF", "GBP", "USD", "AUD"), 2)  # above it, cents are meant
_CAUSES = {
    IS_EMPTY: N_("This is needed."),
    "its check digits are wrong": N_("Its check digits are wrong. Look for a typing error."),
    "has the wrong length or form": N_("It has the wrong length or form."),
    "is empty, and a direct debit needs it": N_("A direct debit needs this too."),
    "is not one address such as name@example.org": N_("Write one e-mail address."),
}


@dataclass(frozen=True)
class Field:
    key: Key
    label: str
    kind: Kind = "text"
    hint: str = ""
    required: bool = False
    options: Mapping[str, str] = field(default_factory=dict)
    alias: str = ""  # its name in the form, where the key's end will not do
    shown: str = ""
    is_fixed: bool = False  # the file has bands or a series, which no field can hold

    @property
    def name(self) -> str:
        return self.alias or str(self.key[-1])

    def unit(self, currency: str) -> str:
        units = {"price": f"{currency}/kWh", "fee": currency, "vat": "%", "part": "%"}
        return units.get(self.kind, "")

    def text_of(self, value: Any, clock: Clock | None = None) -> str:
        if value is None:
            return ""
        if isinstance(value, dict | list):
            return json.dumps(value, default=str, ensure_ascii=False)
        if self.kind == "date":
            moment = datetime.fromisoformat(str(value))
            return str((clock.local(clock.seconds(moment)) if clock else moment).date())
        if self.kind in ("price", "fee", "vat", "part"):
            scale = 100 if self.kind in ("vat", "part") else 1
            text = f"{(Decimal(str(value)) * scale).normalize():f}"
            return text.replace(".", figure(0.5)[1])
        return str(value)

    def typed(self, form: Form) -> str:
        text = composed(form.text(self.name))
        if self.kind == "lines":
            return "\n".join(" ".join(line.split()) for line in text.splitlines())
        return " ".join(text.split())

    def read(self, form: Form, currency: str) -> object:
        """Return the value as the file has it, or None if the field is empty."""
        if not (text := self.typed(form)):
            return form.required(self.name) if self.required else None
        if any(unicodedata.category(c)[0] == "C" for c in text.replace("\n", "")):
            raise self._fault(_("It has a character that cannot be printed."))
        if self.options and text not in self.options:
            raise self._fault(_("Choose one of these."))
        if self.kind == "whole":
            return form.whole_number(self.name)
        if self.kind == "date":
            with suppress(ValueError):
                if FIRST_YEAR <= (day := date.fromisoformat(text)).year <= LAST_YEAR:
                    return day
            raise self._fault(_("Write a date as in 2026-03-15."))
        if self.kind in ("text", "lines"):
            return text
        return self._number(form.decimal(self.name) or Decimal(), currency)

    def _number(self, number: Decimal, currency: str) -> float:
        if self.kind == "price":
            if abs(number) > _HIGHEST_PRICE.get(currency, abs(number)):
                meant = self.text_of(number / 100)
                raise self._fault(_("That looks like cents. Do you mean %(price)s?", price=meant))
            return float(number)
        if number < 0:
            raise self._fault(_("It cannot be negative."))
        if self.kind == "fee":
            return float(number)
        if number > 100 or (self.kind == "vat" and (0 < number < 1 or number == 100)):
            raise self._fault(_("Write a percentage, such as 20."))
        return float(number / 100)

    def _fault(self, cause: str) -> FormError:
        return FormError({self.name: cause})


def filled(fields: Iterable[Field], tables: object, clock: Clock | None = None) -> list[Field]:
    """Give fields the values that the file has."""
    values = ((one, value_at(tables, one.key)) for one in fields)
    return [
        replace(one, shown=one.text_of(value, clock), is_fixed=isinstance(value, dict | list))
        for one, value in values
    ]


def read_fields(form: Form, fields: Iterable[Field], currency: str = "") -> dict[Key, object]:
    """Return the values that differ from those shown, or raise all the fields' faults."""
    values, faults = dict[Key, object](), dict[str, str]()
    for one in fields:
        is_same = one.typed(form) == one.shown or (one.name not in form.values and one.shown)
        if one.is_fixed or (is_same and (one.shown or not one.required)):
            continue
        try:
            values[one.key] = one.read(form, currency)
        except FormError as error:
            faults |= error.faults
    if faults:
        raise FormError(faults)
    return values


def refuse_faults(faults: Mapping[str, str]) -> None:
    """Raise the faults in a party's details. What is only missing may come later."""
    if found := {name: cause for name, cause in faults.items() if cause != IS_EMPTY}:
        raise FormError({name: gettext(_CAUSES.get(c, c)) for name, c in found.items()})


@contextmanager
def faults_at(fields: Iterable[Field]) -> Iterator[None]:
    """Show a fault of the terms at the field whose key it names."""
    try:
        yield
    except InputError as error:
        for one in fields:
            if cause := str(error).partition(f" {key_text(one.key)}: ")[2]:
                raise FormError({one.name: cause}) from None
        raise


def files_digest(workspace: Workspace) -> str:
    return f"{digest_of(workspace.terms)}-{digest_of(workspace.register)}"


def refuse_outdated(visit: Visit) -> None:
    """Refuse a form that was shown before the files last changed. Only what was typed is kept."""
    form = visit.form
    if form.text("digest") == files_digest(visit.workspace):
        return
    for name in [name for name in form.values if name.startswith("was:")]:
        if form.text(name).split() == form.text(name[4:]).split():
            form.values.pop(name[4:], None)
    raise InputError(
        _(
            "The terms or the members were edited elsewhere meanwhile, so nothing was saved. "
            "The page now shows those edits, and what you typed. Check it, and save again."
        )
    )


def saved_terms(
    visit: Visit, text: str, done: Done, *, restate: bool = False, names: object = None
) -> Page | Done:
    """Preview new terms, or save and apply them."""
    options = DeliveryOptions(
        restate=restate or visit.form.flag("restate"),
        dry_run=visit.is_preview,
        on_progress=visit.on_progress,
    )
    edit = change_terms(visit.workspace, text, options)
    if visit.is_preview:
        known = {str(one.key[-1]): one for one in (*TERMS, *MEMBERSHIP, *METER)}
        return Page("terms-preview.html", edit=edit, back=done, known=known, names=names or {})
    warnings = list(edit.report.warnings) if edit.report else []
    if edit.report and edit.report.result.published_to:
        warnings.append(_("It has been handed to the workers, and the figures follow in a moment."))
    return replace(done, warnings=warnings)


def country_names(codes: Iterable[str]) -> dict[str, str]:
    from babel import Locale

    names = Locale(current_language().code).territories
    return dict(sorted(((code, str(names[code])) for code in codes), key=lambda pair: pair[1]))


_AS_ABOVE = N_("If empty, the rate of VAT holds.")
_RETAIL = N_("A usual one will do, to show the savings, unless the community buys for all.")
TERMS = (
    Field(("sharing", "internal_price"), N_("Members pay for shared energy"), "price"),
    Field(("sharing", "producer_price"), N_("Producers get for shared energy"), "price"),
    Field(("tariff", "import_price"), N_("Price of energy from the grid"), "price", _RETAIL, True),
    Field(("tariff", "export_price"), N_("Price for energy to the grid"), "price", _RETAIL, True),
    Field(("billing", "monthly_fee"), N_("Fee per member and month"), "fee"),
    Field(("billing", "meter_fee"), N_("Fee per meter and month"), "fee"),
    Field(("billing", "yearly_fee"), N_("Fee per member and year"), "fee"),
    Field(("billing", "vat_rate"), N_("Rate of VAT"), "vat"),
    Field(("billing", "sales_vat_rate"), N_("VAT on what members sell"), "vat", _AS_ABOVE),
    Field(("billing", "fees_vat_rate"), N_("VAT on the fees"), "vat", _AS_ABOVE),
)
_OWN = N_("Only if it differs from the community's.")
MEMBERSHIP = (
    Field(("joined",), N_("Member from"), "date", N_("Empty if from the beginning.")),
    Field(("left",), N_("First day without membership"), "date"),
    Field(("vat_rate",), N_("Rate of VAT"), "vat", _OWN),
    Field(("sales_vat_rate",), N_("VAT on what members sell"), "vat", _OWN),
    Field(("monthly_fee",), N_("Fee per member and month"), "fee", _OWN),
)
METER = (
    Field(("id",), N_("Meter")),
    Field(("from",), N_("Theirs from"), "date"),
    Field(("until",), N_("No longer theirs from"), "date"),
    Field(("share",), N_("Fixed share"), "part"),
)
_LANGUAGES = {"en": "English", "de": "Deutsch", "fr": "Français", "it": "Italiano"}
_LANGUAGES |= {"es": "Español", "nl": "Nederlands"}
PARTY = (
    Field(("first_name",), N_("First name")),
    Field(("name",), N_("Name")),
    Field(("infix",), N_("Between the names")),
    Field(("last_name",), N_("Last name")),
    Field(("street",), N_("Street")),
    Field(("house_number",), N_("House number")),
    Field(("postcode",), N_("Postcode")),
    Field(("city",), N_("Town")),
    Field(("country",), N_("Country"), hint=N_("Two letters, such as AT.")),
    Field(("email",), N_("E-mail address")),
    Field(
        ("language",), N_("Language of documents"), options={"": N_("The country's")} | _LANGUAGES
    ),
    Field(("iban",), "IBAN"),
    Field(("bic",), "BIC", hint=N_("Only for a bank outside the EEA.")),
    Field(("account_holder",), N_("Account holder"), hint=N_("If it is another name.")),
    Field(
        ("mandate",),
        N_("Mandate's reference"),
        hint=N_("As on the signed form. If it has none, choose one, such as the member's number."),
    ),
    Field(("mandate_date",), N_("Mandate signed on"), hint=N_("Such as 2026-03-15.")),
    Field(("vat_id",), N_("VAT id")),
    Field(("tax_number",), N_("Tax number")),
    Field(("registry_number",), N_("Number in the register of associations or firms")),
    Field(
        ("vat_exemption",),
        N_("Why no VAT is charged"),
        options={
            "": N_("VAT is charged, or no reason is given"),
            "small_business": N_("A small business"),
            "not_a_business": N_("Not a business"),
        },
    ),
)
SPLIT_COLUMNS = ("first_name", "infix", "last_name", "house_number")

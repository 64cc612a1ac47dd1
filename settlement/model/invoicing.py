"""The order by which a treasurer has invoices issued, or a document cancelled."""

import re
import string
from datetime import date as Date
from datetime import timedelta
from typing import Annotated, Literal, Self

from pydantic import ConfigDict, Field, StrictBool, model_validator

from settlement.errors import InputError
from settlement.model.base import MAX_MEMBERS, Count, Day, Id, Model, Number
from settlement.model.mail import MailSettings

PERIOD = r"^2[01][0-9]{2}(-(0[1-9]|1[0-2]|Q[1-4]|H[12]))?$"
_PREFIX = "([A-Za-z]{1,8}-?)?"
NUMBER = rf"^{_PREFIX}2[01][0-9]{{2}}-[0-9]{{6,9}}$"


class Issuer(Model):
    """The community, as its documents name it. It is checked when they are rendered."""

    model_config = ConfigDict(coerce_numbers_to_str=True, str_max_length=200)

    name: str = Field("", description="The community's legal name.")
    street: str = Field("", description="With the house number.")
    postcode: str = Field("", description="Of its address.")
    city: str = Field("", description="Of its address.")
    country: str = Field("", description="A code such as `AT`.")
    language: str = Field(
        "", description="`en`, `de`, `fr`, `it`, `es` or `nl`; by default the country's."
    )
    iban: str = Field("", description="Its account.")
    bic: str = Field("", description="Of its bank; optional.")
    creditor_id: str = Field("", description="For SEPA direct debits.")
    vat_id: str = Field("", description="If it charges VAT, or has a reverse charge.")
    tax_number: str = Field("", description="May stand in for the VAT id.")
    vat_exemption: str = Field(
        "", description="Why it charges no VAT: `small_business`, or the words to print."
    )
    registry_number: str = Field("", description="In the register of associations; its SIREN.")
    email: str = Field("", description="Printed, and the sender of its e-mails.")
    contact: str = Field("", description="Printed under its address, such as a phone number.")
    text: str = Field("", max_length=1000, description="Its own words, on every document.")
    logo: str = Field("", max_length=1000, description="A PNG or JPEG file, beside this one.")
    account_holder: str = Field("", description="If its account is under another name.")
    debit_notice_days: Count = Field(
        14, ge=1, le=31, description="How long before a debit its members must be told of it."
    )
    payment_file_version: Literal[2019, 2009] = Field(
        2019, description="2009 writes pain.008.001.02 and pain.001.001.03, for banks that ask."
    )
    mail: MailSettings | None = Field(None, description="For `wattpool send` and `remind`.")


class InvoiceOrder(Model):
    date: Day = Field(description="The documents' date.")
    period: Annotated[str, Field(pattern=PERIOD)] | None = Field(
        None, description="What to invoice: `2026-03`, `2026-Q1`, `2026-H1` or `2026`."
    )
    cancel: Annotated[str, Field(pattern=NUMBER)] | None = Field(
        None, description="In place of a period, the number of a document to take back."
    )
    max_estimated: Number = Field(
        0.05, ge=0, le=1, description="The part of a member's month that may be estimated."
    )
    accept_estimates: StrictBool = Field(
        False, description="Issue, however much is estimated or left unbilled."
    )
    keep_terms: StrictBool = Field(
        False,
        description="Issue, although an edit of the terms has not been applied to the period.",
    )

    leave_out: list[Id] = Field(
        [], max_length=MAX_MEMBERS, description="Members whose amounts wait for a later order."
    )
    first_number: Annotated[Count, Field(ge=1, le=900_000)] | None = Field(
        None, description="The count with which the year's numbers go on; by default the next."
    )
    number_prefix: Annotated[str, Field(pattern=f"^{_PREFIX}$")] | None = Field(
        None, description="Up to eight letters and a hyphen, before this and all later numbers."
    )

    @model_validator(mode="after")
    def _one_task(self) -> Self:
        if (self.period is None) == (self.cancel is None):
            raise ValueError("give either `period` or `cancel`")
        return self


def checked_period(period: object) -> str:
    if not re.fullmatch(PERIOD, text := str(period).upper()):
        raise InputError("write one such as 2026-03, 2026-Q1, 2026-H1 or 2026", field="period")
    return text


def months_in(period: str) -> list[str]:
    year, _, part = period.partition("-")
    if part.isdigit():
        return [period]
    length = {"Q": 3, "H": 6, "": 12}[part[:1]]
    first = length * (int(part[1:] or 1) - 1)
    return [f"{year}-{month + 1:02}" for month in range(first, first + length)]


def first_day(period: str) -> Date:
    return Date.fromisoformat(f"{months_in(period)[0]}-01")


def last_day(period: str) -> Date:
    in_next_month = first_day(months_in(period)[-1]) + timedelta(days=31)
    return in_next_month.replace(day=1) - timedelta(days=1)


def unprefixed(number: str) -> str:
    """Return a document's number without its prefix, which leaves it unique."""
    return number.lstrip(f"{string.ascii_letters}-")


def year_and_count(number: str) -> tuple[int, int]:
    year, count = unprefixed(number).split("-")
    return int(year), int(count)

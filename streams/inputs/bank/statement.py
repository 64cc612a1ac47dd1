"""What every reader of bank statements gives. Amounts are micros, and positive for money in."""

import re
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal

from pydantic import BaseModel

from streams.errors import InputError
from streams.inputs.tables.sources import Source
from streams.inputs.tables.text import decoded, detected_encoding

MAX_ENTRIES, MAX_BYTES, MAX_TEXT = 200_000, 100 * 10**6, 1000


class BankTransaction(BaseModel):
    """One payment within an entry."""

    micros: int | None = None  # where the statement gives it, in the account's currency
    name: str = ""  # of the other party
    iban: str = ""
    text: str = ""
    end_to_end: str = ""


class BankEntry(BaseModel):
    """One booked line, which may be a batch of several transactions."""

    date: date
    micros: int
    text: str = ""
    bank_id: str = ""
    batches: list[str] = []  # the ids of the payment file that it comes from
    transactions: list[BankTransaction] = []
    marks: list[str] = []  # by which it is known again in another statement


@dataclass
class Statement:
    place: str  # the file and the line
    format: str
    account: str = ""  # empty if the file does not say, like the currency
    currency: str = ""
    entries: list[BankEntry] = field(default_factory=list)
    opening_micros: int | None = None
    closing: tuple[date, int] | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def total_micros(self) -> int:
        return sum(entry.micros for entry in self.entries)

    def add(self, entry: BankEntry) -> None:
        if len(self.entries) == MAX_ENTRIES:
            raise ValueError(f"a statement has at most {MAX_ENTRIES:,} entries; split it")
        self.entries.append(entry)


def text_of(source: Source) -> str:
    """Decode a file by its bytes. XML that was saved anew may declare another encoding."""
    with source.open() as file:
        if len(raw := file.read(MAX_BYTES + 1)) > MAX_BYTES:
            raise InputError(f"{source}: a statement has at most {MAX_BYTES // 10**6} MB; split it")
    encoding = detected_encoding(raw[:4096])
    return raw.decode(encoding, errors="replace") if encoding else decoded(raw)


def micros_in(text: str) -> int:
    """Parse an unsigned amount with a decimal point. Raises `ValueError`."""
    if not re.fullmatch(r"\+?(\d{1,15}(\.\d{0,6})?|\.\d{1,6})", text, re.ASCII):
        raise ValueError(f"{text[:30]!r} is no amount")
    micros = int(Decimal(text).scaleb(6))
    if micros > 10**17:
        raise ValueError(f"the amount {text} is too large")
    return micros


def checked_day(day: date) -> date:
    if not 2000 <= day.year <= 2199:
        raise ValueError(f"the date {day} is not from 2000 to 2199")
    return day

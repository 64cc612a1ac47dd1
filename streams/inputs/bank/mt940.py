"""Read SWIFT MT940 statements, with the German and the Dutch structure of their texts."""

import re
from collections.abc import Iterator
from datetime import date

from streams.errors import InputError
from streams.inputs.bank.statement import (
    MAX_TEXT,
    BankEntry,
    BankTransaction,
    Statement,
    checked_day,
    micros_in,
    text_of,
)
from streams.inputs.tables.sources import Source
from streams.inputs.tables.text import ascii_head

_FIELD = re.compile(r"(?:.*\{4:)?:(\d\d[A-Z]?):(.*)")
_BALANCE = re.compile(r"([CD])(\d{6})([A-Z]{3})([\d,]+)\s*", re.ASCII)
_LINE = re.compile(
    r"(?P<value>\d{6})(?P<booked>\d{4}| {4})?(?P<side>R?[CD])[A-Z]?(?P<amount>\d+,\d*)"
    r"[A-Z].{3}(?P<own>.*?)(//(?P<bank>.*))?",
    re.ASCII,
)
_SIGNS = {"C": 1, "D": -1, "RC": -1, "RD": 1}  # a reversal names what it takes back
_IBAN = re.compile(r"\b[A-Z]{2}\d\d[A-Z0-9]{11,30}\b")
_KEYWORDS = "EREF|KREF|MREF|CRED|DEBT|COAM|OAMT|SVWZ|ABWA|ABWE|PURP"


def is_mt940(source: Source) -> bool:
    head = ascii_head(source)
    return all(re.search(rb"[\r\n]:%b:" % tag, head) for tag in (b"25", b"60[FM]"))


def read_mt940(source: Source) -> list[Statement]:
    statements: list[Statement] = []
    account, is_open, last_tag, number = "", False, "", 1
    try:
        for number, tag, lines in _fields(source):
            if tag == "25":
                account = lines[0].strip()
            elif tag in ("60F", "60M"):
                if is_open or not account:
                    raise ValueError("the statement before has no :62:, or this one has no :25:")
                _, currency, micros = _balance(lines[0])
                last = statements[-1] if statements else None
                if not (tag == "60M" and last and last.account == account):  # else a further page
                    statements.append(
                        Statement(f"{source}:{number}", "MT940", account, currency, [], micros)
                    )
                is_open = True
            elif tag in ("61", "62F", "62M") and not is_open:
                raise ValueError(f":{tag}: has no opening balance before it")
            elif tag == "61":
                statements[-1].add(_entry(lines))
            elif tag == "86" and last_tag in ("61", "86") and is_open and statements[-1].entries:
                _add_text(statements[-1].entries[-1], "".join(lines))
            elif tag in ("62F", "62M"):
                day, _, micros = _balance(lines[0])
                statements[-1].closing, is_open = (day, micros) if tag == "62F" else None, False
            last_tag = tag
        if is_open:
            raise ValueError("the file is cut short: its last statement has no closing balance")
    except ValueError as error:
        raise InputError(f"{source}:{number}: {error}") from None
    return statements


def _fields(source: Source) -> Iterator[tuple[int, str, list[str]]]:
    """Yield each field's line number, tag and lines."""
    field: tuple[int, str, list[str]] | None = None
    for number, line in enumerate(re.split(r"\r*\n|\r", text_of(source)), 1):
        found = _FIELD.match(line[:MAX_TEXT].lstrip("\ufeff\x01"))
        if field and (found or re.fullmatch(r"-(\}.*|\x03)?\s*", line)):
            yield field
            field = None
        if found:
            field = number, found[1], [found[2]]
        elif field and len(field[2]) < 100:
            field[2].append(line[:MAX_TEXT])
    if field:
        yield field


def _day(text: str) -> date:
    return checked_day(date(2000 + int(text[:2]), int(text[2:4]), int(text[4:])))


def _balance(text: str) -> tuple[date, str, int]:
    if not (found := _BALANCE.fullmatch(text)):
        raise ValueError("it is no balance, such as C260301EUR100,00")
    micros = _SIGNS[found[1]] * micros_in(found[4].replace(",", "."))
    # Some banks give a first statement's opening balance no date.
    return _day(found[2] if int(found[2]) else "000101"), found[3], micros


def _entry(lines: list[str]) -> BankEntry:
    if not (found := _LINE.fullmatch(lines[0].rstrip())):
        raise ValueError("it is no statement line, such as :61:2603010301C10,00NTRFNONREF")
    year, month, day = found["value"][:2], int(found["value"][2:4]), (found["booked"] or "").strip()
    # The booking date has no year, and may lie on the other side of New Year.
    shift = round((month - int(day[:2])) / 12) if day else 0
    own, more = found["own"].strip(), " ".join(lines[1:]).strip()
    bank_id, account = (found["bank"] or "").strip(), _IBAN.fullmatch(more)
    return BankEntry(
        date=_day(f"{int(year) + shift:02}{day}" if day else found["value"]),
        micros=_SIGNS[found["side"]] * micros_in(found["amount"].replace(",", ".")),
        text=" ".join(filter(None, (own * (own not in ("NONREF", "EREF", "KREF+")), more))),
        bank_id="" if bank_id == "NONREF" else bank_id,
        transactions=[BankTransaction(iban=more if account else "")],
    )


def _add_text(entry: BankEntry, text: str) -> None:
    [one] = entry.transactions
    if re.match(r"\d{3}\?\d\d", text):
        parts = [
            (int(code), part) for code, part in re.findall(r"\?(\d\d)((?:(?!\?\d\d).)*)", text)
        ]
        text = "".join(part for code, part in parts if 20 <= code <= 29 or 60 <= code <= 63)
        one.name = "".join(part for code, part in parts if code in (32, 33))
        one.iban = "".join(part for code, part in parts if code == 31 and _IBAN.fullmatch(part))
        ids = dict(re.findall(rf"(EREF|KREF)\+(.*?)(?=(?:{_KEYWORDS})\+|MTLG:|$)", text))
        text = re.sub(rf"({_KEYWORDS})\+", r" \1+", text).strip()
    else:
        ids = dict(re.findall(r"/(EREF|PREF|NAME|IBAN)/([^/]*)", text))
        one.name, one.iban = ids.get("NAME", one.name), ids.get("IBAN", one.iban)
    one.text = f"{one.text} {text}".strip()[:MAX_TEXT]
    one.end_to_end = ids.get("EREF", one.end_to_end).strip().removeprefix("NOTPROVIDED")
    entry.batches += [ids[name].strip() for name in ("KREF", "PREF") if name in ids]

"""Read a bank's own CSV or xlsx export, by the headings that banks use."""

import math
import re
from collections.abc import Iterator
from datetime import date, timedelta

from settlement.model.clock import DAY_S
from streams.errors import InputError, faults_at
from streams.inputs.bank.statement import (
    MAX_TEXT,
    BankEntry,
    BankTransaction,
    Statement,
    checked_day,
)
from streams.inputs.hints import Hints
from streams.inputs.tables.numbers import decimal_mark, number
from streams.inputs.tables.sources import Source
from streams.inputs.tables.stamps import infer_date_order, parse_stamp
from streams.inputs.tables.table import Chunk, Table, tables_in
from streams.inputs.tables.text import folded

# As `folded` gives them. Of several columns the first named here counts, but all texts do.
_HEADINGS = {
    "date": "bookingdate buchungstag buchungsdatum buchung datedecomptabilisation dateoperation "
    "datedoperation datacontabile fechaoperacion boekingsdatum date datum data fecha",
    "amount": "amount betrag umsatz montant importo importe bedrag",
    "in": "credit paidin moneyin haben gutschrift eingang entrate accrediti abono",
    "out": "debit paidout moneyout soll belastung lastschrift ausgang uscite addebiti cargo",
    "side": "sollhaben sollhabenkennzeichen sh afbij debitcredit creditdebit",
    "currency": "currency wahrung waehrung devise divisa moneda munt",
    "account": "ibanauftragskonto auftragskonto eigeneiban eigeneskonto ownaccount rekening",
    "iban": "partneriban ibanzahlungsbeteiligter kontonummeriban counterpartyiban tegenrekening "
    "ibandesauftraggebers counterpartyaccount iban",
    "name": "partnername namezahlungsbeteiligter beguenstigterzahlungspflichtiger "
    "begunstigterzahlungspflichtiger auftraggeberempfanger zahlungspflichtige*r counterparty "
    "naamomschrijving name nom nome nombre naam",
    "text": "verwendungszweck zahlungsreferenz reference referenz text buchungstext umsatztext "
    "buchungsdetails buchungsinfo description details purpose libelle communication causale "
    "descrizione concepto mededelingen omschrijving",
    "end_to_end": "kundenreferenzendtoend endtoendid endtoendreferenz",
    "status": "status info",
}
_OUT, _IN = ("s", "d", "af", "soll", "debit", "dbit"), ("h", "c", "bij", "haben", "credit", "crdt")
_PENDING = ("vorgemerkt", "pending", "enattente", "reverted", "declined")
_CURRENCY = re.compile(r"[\s(\[]+(in )?([A-Z]{3}|€)[)\]]?$")


def _columns(header: list[str]) -> dict[str, list[int]]:
    names = [folded(_CURRENCY.sub("", heading.strip())) for heading in header]
    found = {
        field: [
            place for alias in aliases.split() for place, name in enumerate(names) if name == alias
        ]
        for field, aliases in _HEADINGS.items()
    }
    return {field: places for field, places in found.items() if places}


def _is_header(header: list[str]) -> bool:
    found = _columns(header).keys()
    has_amounts = "amount" in found or found >= {"in", "out"}
    return "date" in found and has_amounts and not found.isdisjoint(("text", "iban", "name"))


def is_bank_table(source: Source) -> bool:
    try:
        return _is_header(tables_in(source, _is_header, Hints())[0].header)
    except InputError:
        return False


def read_bank_table(source: Source, hints: Hints) -> list[Statement]:
    statements: dict[tuple[str, str, str], Statement] = {}
    for table in tables_in(source, _is_header, hints):
        if not _is_header(table.header):
            raise table.header_fault(
                "it is no camt or MT940 statement, and a bank's table needs columns such as date, "
                f"amount and text; it has {table.shown_header}"
            )
        places = _columns(table.header)
        columns = {field: [table.columns[place] for place in own] for field, own in places.items()}
        stated = _CURRENCY.search(table.header[(places.get("amount") or places["in"])[0]])
        usual = stated[2].replace("€", "EUR") if stated else ""
        titles = " ".join(table.titles).upper()
        titled = re.search(r"\b[A-Z]{2}\d\d(?: ?[A-Z0-9]{4}){3,7}(?: ?\d{1,3})?\b", titles)
        for line, row, entry in (
            found for chunk in table.chunks() for found in _rows(chunk, columns)
        ):
            account = row.get("account") or (titled[0] if titled else "")
            key = str(table), account, row.get("currency", "").upper() or usual
            statement = statements.setdefault(key, Statement(f"{table}:{line}", "table", *key[1:]))
            with faults_at(f"{table}:{line}"):
                statement.add(entry)
        first = next((s for key, s in statements.items() if key[0] == str(table)), None)
        (
            first or statements.setdefault((str(table), "", ""), Statement(str(table), "table"))
        ).notes += table.notes
    return list(statements.values())


def _rows(
    chunk: Chunk, columns: dict[str, list[str]]
) -> Iterator[tuple[int, dict[str, str], BankEntry]]:
    if "status" in columns:
        is_pending = chunk.parsed(
            columns["status"][0], lambda text: any(w in folded(text) for w in _PENDING)
        )
        if is_pending.any():
            chunk.table.note("rows that are not booked were left out")
        if not len(chunk := chunk.take(~is_pending)):
            return
    cells = {field: [chunk.distinct(name) for name in own] for field, own in columns.items()}
    order = chunk.table.hints.date_order or infer_date_order(cells["date"][0][0])
    days = chunk.parsed(columns["date"][0], lambda text: _day(text, order))
    for place, micros in enumerate(_amounts(chunk, columns)):
        texts = {field: [own[codes[place]] for own, codes in both] for field, both in cells.items()}
        row = {field: own[0][:MAX_TEXT] for field, own in texts.items()}
        one = BankTransaction(
            name=row.get("name", ""),
            iban=row.get("iban", "").replace(" ", "").upper(),
            text=" ".join(filter(None, texts.get("text", ())))[:MAX_TEXT],
            end_to_end=row.get("end_to_end", "").removeprefix("NOTPROVIDED"),
        )
        yield (
            int(chunk.line[place]),
            row,
            BankEntry(date=days[place], micros=micros, transactions=[one]),
        )


def _day(text: str, order: str | None) -> date:
    return checked_day(date(1970, 1, 1) + timedelta(days=parse_stamp(text, order).wall_s // DAY_S))


def _amounts(chunk: Chunk, columns: dict[str, list[str]]) -> list[int]:
    names = [columns[field][0] for field in (("amount",) if "amount" in columns else ("in", "out"))]
    mark = _decimal_mark(
        chunk.table, [_bare(text) for name in names for text in chunk.distinct(name)[0]]
    )

    def parse(text: str) -> float:
        value = number(_bare(text), mark)
        if (
            abs(value) >= 10**11
            or abs(value * 100 - round(value * 100 if value == value else 0)) > 0.01
        ):
            raise ValueError("it is no amount of money; is the option `decimal` needed?")
        return value

    values = [chunk.parsed(name, parse).tolist() for name in names]
    if len(values) == 2:
        both = zip(*values, strict=True)
        values = [
            [
                -abs(out) if math.isnan(into) else into - (0 if math.isnan(out) else abs(out))
                for into, out in both
            ]
        ]
    chunk.refuse(
        chunk.line * [math.isnan(value) for value in values[0]] > 0, names[0], "it needs an amount"
    )
    if "side" in columns and "amount" in columns:
        signs = chunk.parsed(columns["side"][0], _sign).tolist()
        values = [[abs(value) * sign for value, sign in zip(values[0], signs, strict=True)]]
    return [round(value * 100) * 10_000 for value in values[0]]


def _bare(text: str) -> str:
    """Take the currency off an amount, and put a closing minus in front."""
    text = re.sub(r"^\s*(€|[A-Z]{3})\s*|\s*(€|[A-Z]{3})\s*$", "", text)
    return f"-{text[:-1].strip()}" if len(text) > 1 and text.endswith("-") else text


def _decimal_mark(table: Table, texts: list[str]) -> str:
    # Money has no three decimals, so where nothing else tells, 1.200 is twelve hundred.
    grouped = (
        "," if any(re.search(r"\.\d{3}$", text) for text in texts) and table.separator else "."
    )
    return table.hints.decimal or decimal_mark(texts) or grouped


def _sign(text: str) -> int:
    if folded(text) not in (*_OUT, *_IN):
        raise ValueError("it says neither debit nor credit")
    return -1 if folded(text) in _OUT else 1

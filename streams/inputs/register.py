"""Read the members' names, addresses and bank accounts, which only PDFs and payment files use.

No error message quotes an address or an account, since messages end up in logs.
"""

import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date
from typing import Any

from stdnum import bic, iban, vatin
from stdnum.eu import at_02
from stdnum.exceptions import InvalidChecksum, ValidationError

from settlement.model.base import MAX_MEMBERS, composed
from settlement.model.invoicing import Issuer
from streams.errors import InputError
from streams.inputs.hints import Hints
from streams.inputs.tables.sources import File, only_source_in
from streams.inputs.tables.table import Table, column_name, tables_in

LANGUAGES = ("en", "de", "fr", "it", "es", "nl")
_MAX_ROWS = 5 * MAX_MEMBERS
_REQUIRED = ("member", "name", "street", "postcode", "city")
_HEADER_ALIASES = {
    "member": "member_id id mitglied mitgliedsnummer membre",
    "name": "nom",
    "street": "address strasse straße adresse rue",
    "postcode": "postal_code zip plz postleitzahl code_postal npa",
    "city": "town ort stadt ville localité",
    "country": "land pays",
    "language": "sprache langue",
    "vat_id": "vat_number uid uid_nummer ust_idnr numéro_de_tva tva",
    "tax_number": "steuernummer",
    "iban": "",
    "bic": "swift",
    "mandate": "mandate_id mandate_reference mandat mandatsreferenz rum",
    "mandate_date": "mandatsdatum date_du_mandat",
    "account_holder": "",
    "email": "",
    "registry_number": "",
    "vat_exemption": "",
}
_FIELD_OF = {
    name: field for field, others in _HEADER_ALIASES.items() for name in (field, *others.split())
}
_LANGUAGE_OF = {"AT": "de", "DE": "de", "CH": "de", "LI": "de", "FR": "fr"}


@dataclass(frozen=True)
class Party:
    place: str  # the file and the line
    member: str
    name: str
    street: str
    postcode: str
    city: str
    country: str
    language: str
    vat_id: str = ""
    tax_number: str = ""
    iban: str = ""
    bic: str = ""
    mandate: str = ""
    mandate_date: date | None = None
    creditor_id: str = ""
    account_holder: str = ""
    email: str = ""
    contact: str = ""
    registry_number: str = ""
    vat_exemption: str = ""


@dataclass(frozen=True)
class MemberRegister:
    name: str
    community: Party
    members: dict[str, Party]
    notes: list[str]
    issuer: Issuer  # with the settings that are no details of a party


def read_register(path: File, issuer: Issuer, hints: Hints | None = None) -> MemberRegister:
    """Read the register of members. Raises `InputError` with all its and `[invoicing]`'s faults."""
    source, faults, rows = only_source_in(path), list[str](), dict[str, dict[str, Any]]()
    tables = tables_in(source, lambda row: "member" in map(_field, row), hints or Hints())
    if len(tables) > 1:
        raise InputError(f"{path}: {len(tables)} sheets have a column `member`; keep only one")
    details = issuer.model_dump(include=set(_PARSERS))
    [table], issuer_row = tables, _parsed(details, "[invoicing]", None, faults)
    if not issuer.country:
        faults.append("[invoicing]: country: is empty")
    for line, texts in _rows(table):
        row = _parsed(texts, f"{table}:{line}", table.hints.date_order, faults)
        if "member" in row and rows.setdefault(row["member"], row) is not row:
            faults.append(
                f"{row['place']}: {rows[row['member']]['place']} is about the same member"
            )
    if faults:
        raise InputError.listing(faults)
    language = issuer_row.get("language") or _LANGUAGE_OF.get(issuer_row["country"], "en")
    defaults = {"member": "", "country": issuer_row["country"], "language": language}
    parties = {member: Party(**defaults | row) for member, row in rows.items()}
    notes = [f"{table}: {note}" for note in table.notes]
    return MemberRegister(str(table), Party(**defaults | issuer_row), parties, notes, issuer)


def _field(header: str) -> str | None:
    return _FIELD_OF.get(column_name(re.sub(r"[-.:]", " ", header)))


def _rows(table: Table) -> Iterator[tuple[int, dict[str, str]]]:
    columns: dict[str, str] = {}
    for column, header in zip(table.columns, table.header, strict=True):
        if (field := _field(header)) is None:
            continue
        if field in columns:
            raise table.header_fault(f"two columns give the {field}; rename or remove one")
        columns[field] = column
    for field in _REQUIRED:
        if field not in columns:
            raise table.header_fault(
                f"there is no column `{field}`; it needs {', '.join(_REQUIRED)}"
            )
    if unused := [header for header in table.header if header and not _field(header)]:
        table.note(f"these columns are not used: {', '.join(map(repr, unused))[:200]}")
    table.set_required_columns(columns[field] for field in _REQUIRED)
    count = 0
    for chunk in table.chunks():
        if (count := count + len(chunk)) > _MAX_ROWS:
            raise InputError(f"{table}: a register has at most {_MAX_ROWS:,} rows")
        cells = {field: chunk.distinct(column) for field, column in columns.items()}
        for row, line in enumerate(chunk.line.tolist()):
            yield line, {field: texts[codes[row]] for field, (texts, codes) in cells.items()}


def _parsed(
    texts: dict[str, str], place: str, date_order: str | None, faults: list[str]
) -> dict[str, Any]:
    row: dict[str, Any] = {"place": place}
    parsers = _PARSERS | {"mandate_date": lambda text: _date(text, date_order)}
    for field, text in texts.items():
        try:
            if text:
                row[field] = parsers[field](text)
            elif field in _REQUIRED:
                raise ValueError("is empty")
        except InvalidChecksum:
            faults.append(f"{place}: {field}: its check digits are wrong")
        except ValidationError:
            faults.append(f"{place}: {field}: has the wrong length or form")
        except ValueError as error:
            faults.append(f"{place}: {field}: {error}")
    if texts.get("mandate") or texts.get("mandate_date"):
        for field in ("mandate", "mandate_date", "iban"):
            if not texts.get(field):
                faults.append(f"{place}: {field}: is empty, and a direct debit needs it")
    return row


def _text(longest: int) -> Callable[[str], str]:
    def parse(text: str) -> str:
        text = composed(" ".join(text.split()))
        if any(unicodedata.category(character)[0] == "C" for character in text):
            raise ValueError("has a control character")
        if len(text) > longest:
            raise ValueError(f"has more than the {longest} characters that banks take")
        return text

    return parse


def _country(text: str) -> str:
    from iso3166 import countries_by_alpha2

    if text.upper() not in countries_by_alpha2:
        raise ValueError("write a code such as AT")
    return text.upper()


def _language(text: str) -> str:
    if text.lower() not in LANGUAGES:
        raise ValueError(f"write one of {', '.join(LANGUAGES)}")
    return text.lower()


def _mandate(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9/?:().,'+ -]{1,35}", text):
        raise ValueError("SEPA allows up to 35 letters without accents, digits and /?:().,'+-")
    return text


def _date(text: str, order: str | None) -> date:
    if iso := re.fullmatch(r"(\d{4})-(\d\d)-(\d\d)([T ]00:00(:00)?)?", text):
        year, month, day = map(int, iso.groups()[:3])
    elif local := re.fullmatch(r"(\d\d?)([./-])(\d\d?)\2(\d{4})", text):
        day, month, year = int(local[1]), int(local[3]), int(local[4])
        if local[2] == "/" and order is None and day != month and max(day, month) <= 12:
            raise ValueError(
                "its day and month could be either way round; add the option `date_order`"
            )
        if order == "mdy" or (order is None and month > 12 and local[2] == "/"):
            day, month = month, day
    else:
        raise ValueError("write a date as in 2026-03-15")
    return date(year, month, day)


def _vat_id(text: str) -> str:
    """Validate a VAT id, and return it with the country prefix that an e-invoice requires."""
    return str(vatin.validate(re.sub(r"[ .-]", "", text))).upper()


_PARSERS: dict[str, Callable[[str], Any]] = {
    "member": composed,
    "name": _text(70),
    "street": _text(70),
    "postcode": _text(16),
    "city": _text(35),
    "country": _country,
    "language": _language,
    "vat_id": _vat_id,
    "tax_number": _text(35),
    "iban": lambda text: iban.validate(text, check_country=False),
    "bic": bic.validate,
    "mandate": _mandate,
    "creditor_id": at_02.validate,
    "account_holder": _text(70),
    "email": _text(200),
    "contact": _text(200),
    "registry_number": _text(35),
    "vat_exemption": _text(200),
}

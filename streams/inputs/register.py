"""Read the members' names, addresses and bank accounts, which only PDFs and payment files use.

No error message quotes an address or an account, since messages end up in logs.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

from stdnum import bic, iban, vatin
from stdnum.eu import at_02
from stdnum.exceptions import InvalidChecksum, ValidationError

from settlement.model.base import MAX_MEMBERS, composed
from settlement.model.invoicing import Issuer
from streams.errors import InputError
from streams.inputs import bank_details, register_cells
from streams.inputs.hints import Hints
from streams.inputs.register_cells import LANGUAGES as LANGUAGES
from streams.inputs.tables.sources import File, only_source_in
from streams.inputs.tables.table import Table, tables_in
from streams.inputs.tables.text import folded

_MAX_ROWS = 5 * MAX_MEMBERS
IS_EMPTY = "is empty"
_FORMULA = "'*[=+@-]"
_GUARD = re.compile(rf"(^|[;,|])'(?={_FORMULA})")
_REQUIRED = ("member", "name", "street", "postcode", "city")
_HEADER_ALIASES = {
    "member": "member_id member_number id mitglied mitgliedsnummer mitgliedsnr membre adhérent "
    "numéro_de_membre socio codice_socio número_de_socio lid lidnummer",
    "name": "nom nome nombre naam",
    "first_name": "given_name forename vorname prénom voornaam",
    "infix": "tussenvoegsel",
    "last_name": "surname family_name nachname familienname zuname nom_de_famille cognome "
    "apellido apellidos achternaam",
    "street": "address straße adresse anschrift rue via indirizzo calle dirección straat adres",
    "house_number": "house_no street_number hausnummer hausnr numéro_de_rue numéro_de_voie civico "
    "numero_civico número_de_calle huisnummer huisnr",
    "postcode": "postal_code zip zip_code plz postleitzahl code_postal npa cap código_postal cp",
    "city": "town ort stadt wohnort ville localité commune città comune ciudad localidad "
    "población plaats woonplaats",
    "country": "land pays paese nazione país",
    "language": "sprache langue lingua idioma taal",
    "vat_id": "vat_number uid uid_nummer uid_nr ust_idnr mwst_nr numéro_de_tva tva partita_iva "
    "nif_iva btw_nummer btw_id",
    "tax_number": "steuernummer numéro_fiscal codice_fiscale nif fiscaal_nummer",
    "iban": "",
    "bic": "swift",
    "mandate": "mandate_id mandate_reference mandat mandatsreferenz rum mandato "
    "referencia_del_mandato machtiging machtigingskenmerk mandaat",
    "mandate_date": "mandatsdatum date_du_mandat data_mandato data_del_mandato fecha_del_mandato "
    "datum_machtiging mandaatdatum",
    "account_holder": "kontoinhaber kontoinhaberin titulaire titulaire_du_compte intestatario "
    "intestatario_del_conto titular titular_de_la_cuenta rekeninghouder",
    "email": "email_address mail email_adresse courriel adresse_email posta_elettronica "
    "indirizzo_email correo correo_electrónico emailadres",
    "registry_number": "registernummer firmenbuchnummer zvr_zahl siren siret numero_rea "
    "número_de_registro kvk_nummer ondernemingsnummer",
    "vat_exemption": "steuerbefreiung ust_befreiung exonération_de_tva esenzione_iva "
    "exención_de_iva btw_vrijstelling",
}
_FIELD_OF = {
    folded(name): field
    for field, others in _HEADER_ALIASES.items()
    for name in (field, *others.split())
}
_LANGUAGE_OF = dict.fromkeys(("AT", "CH", "DE", "LI"), "de") | dict.fromkeys(("FR", "LU"), "fr")
_LANGUAGE_OF |= {"IT": "it", "ES": "es", "NL": "nl", "BE": "fr"}
_FLEMISH_POSTCODE = re.compile(r"(1[5-9]|[2389]\d)\d\d")
_EMAIL = re.compile(
    r"[\w%'+-]+(\.[\w%'+-]+)*@([a-z\d]([a-z\d-]*[a-z\d])?\.)+[a-z][a-z\d-]+", re.ASCII
)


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
    text: str = ""  # only the community has these two
    logo: bytes = b""
    account_fault: str = ""  # why a bank would refuse to pay it


@dataclass(frozen=True)
class MemberRegister:
    name: str
    community: Party
    members: dict[str, Party]
    notes: list[str]
    issuer: Issuer  # with the settings that are no details of a party


def read_register(
    path: File, issuer: Issuer, hints: Hints | None = None, currency: str = "EUR"
) -> MemberRegister:
    """Read the register of members. Raises `InputError` with all its and `[invoicing]`'s faults.

    What keeps only one member from being debited, paid or mailed is a note, so the others go on.
    """
    table, faults, rows = register_table(path, hints), list[str](), dict[str, dict[str, Any]]()
    details, notes = issuer.model_dump(include=set(_PARSERS)), list[str]()
    issuer_row = _parsed(details, "[invoicing]", (None, None), faults, notes)
    if not issuer.country:
        faults.append("[invoicing]: country: is empty")
    lines = list(register_lines(table))
    dates = (texts.get("mandate_date", "") for _, texts in lines)
    orders = table.hints.date_order, register_cells.date_order_of(dates)
    for line, texts in lines:
        texts["country"] = texts.get("country") or issuer_row.get("country", "")
        row = _parsed(texts, f"{table}:{line}", orders, faults, notes)
        if "member" in row and rows.setdefault(row["member"], row) is not row:
            faults.append(
                f"{row['place']}: {rows[row['member']]['place']} is about the same member"
            )
    if faults:
        raise InputError.listing(faults)
    language = issuer_row.get("language") or _language_at(issuer_row)
    defaults: dict[str, Any] = {"member": "", "language": language}
    community = Party(**defaults | issuer_row)
    parties = {member: Party(**defaults | row) for member, row in rows.items()}
    if bank_details.has_payment_files(currency, community.iban):
        parties |= {p.member: p for p in _refused_by_banks(parties, currency, notes)}
        if community.iban and (
            fault := bank_details.account_fault(community.iban, community.bic, currency)
        ):
            notes.append(f"{community.place}: {fault}, so there can be no payment file")
            community = replace(community, account_fault=fault)
    notes += (f"{table}: {note}" for note in table.notes)
    return MemberRegister(str(table), community, parties, notes, issuer)


def register_table(path: File, hints: Hints | None = None) -> Table:
    tables = tables_in(only_source_in(path), is_heading, hints or Hints())
    if len(tables) > 1:
        raise InputError(f"{path}: {len(tables)} sheets have a column `member`; keep only one")
    return tables[0]


def is_heading(row: list[str]) -> bool:
    return "member" in map(field_of, row)


def faults_by_field(texts: dict[str, str], date_order: str | None = None) -> dict[str, str]:
    """Say what is wrong with a member's or the community's details. An empty one `IS_EMPTY`."""
    lines: list[str] = []
    known = {name: text for name, text in texts.items() if name in (*_HEADER_ALIASES, *_PARSERS)}
    row = _parsed({"country": ""} | known, "", (None, date_order), lines, [])
    faults = {name: cause for _, name, cause in (line.split(": ", 2) for line in lines)}
    if texts.get("email") and not row.get("email"):
        faults["email"] = "is not one address such as name@example.org"
    return faults


def without_formulas(text: str) -> str:
    """Put an apostrophe wherever a spreadsheet could begin a formula. Reading takes it out."""
    return re.sub(rf"(^|[;,|])(?={_FORMULA})", r"\1'", text)


def _language_at(row: dict[str, Any]) -> str:
    is_flemish = row["country"] == "BE" and _FLEMISH_POSTCODE.fullmatch(row["postcode"])
    return "nl" if is_flemish else _LANGUAGE_OF.get(row["country"], "en")


def _refused_by_banks(parties: dict[str, Party], currency: str, notes: list[str]) -> list[Party]:
    """Return the members whose account or mandate a bank would refuse, without their mandates."""
    refused, accounts = [], defaultdict[str, dict[str, str]](dict)
    for party in parties.values():  # one holder may pay for several members under one mandate
        accounts[party.mandate.upper()].setdefault(party.iban, party.place)
    for party in (party for party in parties.values() if party.iban):
        fault = bank_details.account_fault(party.iban, party.bic, currency)
        if bank_details.is_qr_iban(party.iban):
            fault = "iban: is a QR-IBAN, which takes only QR-bills"
        if fault:
            notes.append(f"{party.place}: {fault}, so {party.member!r} is neither debited nor paid")
            refused.append(replace(party, mandate="", account_fault=fault))
        elif party.mandate and currency == "EUR":
            others = (
                at for own, at in accounts[party.mandate.upper()].items() if own != party.iban
            )
            fault = bank_details.mandate_fault(party.mandate)
            if fault := fault or next((f"{at} has it for another account" for at in others), ""):
                notes.append(f"{party.place}: mandate: {fault}. So {party.member!r} is not debited")
                refused.append(replace(party, mandate=""))
    return refused


def field_of(header: str) -> str | None:
    return _FIELD_OF.get(folded(header).rstrip("*"))


def register_lines(table: Table) -> Iterator[tuple[int, dict[str, str]]]:
    columns: dict[str, str] = {}
    for column, header in zip(table.columns, table.header, strict=True):
        if (field := field_of(header)) is None:
            continue
        if field in columns:
            raise table.header_fault(f"two columns give the {field}; rename or remove one")
        columns[field] = column
    required = list(_REQUIRED)
    if "name" not in columns and "last_name" in columns:
        required[required.index("name")] = "last_name"
    for field in required:
        if field not in columns:
            raise table.header_fault(
                f"there is no column `{field}`; it needs {', '.join(_REQUIRED)}"
            )
    if unused := [header for header in table.header if header and not field_of(header)]:
        table.note(f"these columns are not used: {', '.join(map(repr, unused))[:200]}")
    table.set_required_columns(columns[field] for field in required)
    count = 0
    for chunk in table.chunks():
        if (count := count + len(chunk)) > _MAX_ROWS:
            raise InputError(f"{table}: a register has at most {_MAX_ROWS:,} rows")
        cells = {field: chunk.distinct(column) for field, column in columns.items()}
        for row, line in enumerate(chunk.line.tolist()):
            yield line, {f: _GUARD.sub(r"\1", texts[at[row]]) for f, (texts, at) in cells.items()}


def _joined(texts: dict[str, str]) -> dict[str, str]:
    """Return a row with its name and its street each in one piece, and its postcode mended."""
    texts = dict.fromkeys(_REQUIRED[1:], "") | {
        key: text if key == "member" else " ".join(text.split()) for key, text in texts.items()
    }
    parts = [
        texts.pop("first_name", ""),
        texts["name"],
        *(texts.pop(f, "") for f in ("infix", "last_name")),
    ]
    country, street = texts["country"].upper(), texts["street"]
    number = register_cells.house_number(texts.pop("house_number", ""))
    return texts | {
        "name": register_cells.full_name(*parts),
        "street": street and register_cells.full_street(street, number, country),
        "postcode": register_cells.mended_postcode(texts["postcode"], country),
    }


def _parsed(
    texts: dict[str, str],
    place: str,
    date_orders: tuple[str | None, str | None],
    faults: list[str],
    notes: list[str],
) -> dict[str, Any]:
    row: dict[str, Any] = {"place": place}
    parsers = _PARSERS | {
        "mandate_date": lambda text: register_cells.parsed_date(text, *date_orders)
    }
    try:
        texts = _joined(texts)
    except ValueError as error:
        faults.append(f"{place}: house_number: {error}")
        texts = _joined(texts | {"house_number": ""})
    for field, text in texts.items():
        try:
            if text:
                row[field] = parsers[field](text)
            elif field in _REQUIRED:
                raise ValueError(IS_EMPTY)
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
    if register_cells.is_odd_postcode(texts["postcode"], row.get("country", "")):
        notes.append(f"{place}: postcode: is not like those of {row['country']}")
    if texts.get("email") and not row.get("email"):
        notes.append(f"{place}: email: is not one address such as name@example.org, so is not used")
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


def _postcode(text: str) -> str:
    _text(16)(bank_details.bank_text(text))  # an umlaut becomes two letters
    return _text(16)(text)


def _bic(text: str) -> str:
    code = str(bic.validate(text))
    if not re.match(r"[A-Z]{6}[A-Z2-9][A-NP-Z0-9]", code):
        raise ValueError("has the wrong length or form")
    return code


def _email(text: str) -> str:
    """Return an address that is safe in a header and in SMTP, or else nothing."""
    local, _, domain = text.removeprefix("mailto:").rpartition("@")
    with suppress(UnicodeError):
        # Python's IDNA would turn ß into ss, which is another domain.
        address = f"{local}@{domain[:255].lower().encode('idna').decode()}"
        if "ß" not in domain and len(address) <= 200 and _EMAIL.fullmatch(address):
            return address
    return ""


def _vat_id(text: str) -> str:
    """Validate a VAT id, and return it with the country prefix that an e-invoice requires."""
    return str(vatin.validate(re.sub(r"[ .-]", "", text))).upper()


_PARSERS: dict[str, Callable[[str], Any]] = {
    "member": composed,
    "name": _text(70),
    "street": _text(70),
    "postcode": _postcode,
    "city": _text(35),
    "country": _country,
    "language": _language,
    "vat_id": _vat_id,
    "tax_number": _text(35),
    "iban": lambda text: iban.validate(text, check_country=False),
    "bic": _bic,
    "mandate": str,
    "creditor_id": at_02.validate,
    "account_holder": _text(70),
    "email": _email,
    "contact": _text(200),
    "registry_number": _text(35),
    "vat_exemption": _text(200),
}

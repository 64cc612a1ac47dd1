"""What banks ask of the accounts, mandates and texts in a payment file."""

import re

from text_unidecode import unidecode

_EU = "AT BE BG CY CZ DE DK EE ES FI FR GR HR HU IE IT LT LU LV MT NL PL PT RO SE SI SK"
_EEA = {*_EU.split(), "IS", "LI", "NO"}
_SEPA = _EEA | {"AD", "AL", "CH", "GB", "GI", "MC", "MD", "ME", "MK", "RS", "SM", "VA"}
_QR_IBAN_BANKS = range(30000, 32000)
_TO_ASCII = str.maketrans(
    {"ä": "ae", "ö": "oe", "ü": "ue", "Ä": "Ae", "Ö": "Oe", "Ü": "Ue", "&": "+"}
)


def is_swiss(iban: str) -> bool:
    return iban[:2] in ("CH", "LI")


def is_qr_iban(iban: str) -> bool:
    return is_swiss(iban) and int(iban[4:9]) in _QR_IBAN_BANKS


def has_payment_files(currency: str, iban: str) -> bool:
    """Tell whether wattpool writes files for the bank of a community with this account."""
    return currency == "EUR" or (currency == "CHF" and is_swiss(iban))


def account_fault(iban: str, bic: str, currency: str) -> str:
    """Return the field and the cause for which a bank would refuse an account, if it would."""
    if iban[:2] not in _SEPA:
        return "iban: its bank is outside SEPA"
    if not (bic or iban[:2] in _EEA or (currency == "CHF" and is_swiss(iban))):
        return "bic: is empty, and a bank outside the EEA needs it"
    return ""


def mandate_fault(mandate: str) -> str:
    """Return why a bank would refuse a mandate's id, if it would."""
    if re.fullmatch(r"\d[.,]\d+E\+\d+", mandate, re.IGNORECASE):
        return "a spreadsheet has rounded it; format the column as text, and type it again"
    if not re.fullmatch(r"[A-Za-z0-9/?:().,'+ -]{1,35}", mandate):
        return "SEPA allows up to 35 letters without accents, digits and /?:().,'+-"
    if "" in mandate.split("/"):
        return "it must not begin or end with /, or have //"
    return ""


def bank_text(text: str) -> str:
    """Transliterate text into the characters that every SEPA bank accepts."""
    plain = unidecode(text.translate(_TO_ASCII))
    return re.sub(r"[^A-Za-z0-9/?:().,'+ -]", ".", plain).strip() or "."

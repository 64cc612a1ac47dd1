"""The references by which a bank line is traced to a document or to a payment of a run."""

import re
from collections.abc import Iterator

from stdnum.ch import esr
from stdnum.iso7064 import mod_97_10

from settlement.model.invoicing import unprefixed
from streams.inputs.bank_details import is_qr_iban

# Our ids have a fixed length, so they are found even where a bank has broken the line.
_OWN_ID = re.compile(r"W[DT]\d{5}[0-9A-F]{8}|WP\d{5}[0-9A-F]{8}\d{5}")
_NUMBER = re.compile(r"(?<!\d)(2[01]\d\d) ?[-/ ]? ?(\d{6})(?!\d)")


def payment_reference(number: str, account: str) -> str:
    """Return a document's structured reference: Belgian, Swiss QR, or else ISO 11649 (RF)."""
    digits = unprefixed(number).replace("-", "")
    if account[:2] == "BE":
        return belgian_reference(int(digits[-10:]))
    if is_qr_iban(account):
        return _swiss_reference(digits)
    return _creditor_reference(digits)


def belgian_reference(base: int) -> str:
    digits = f"{base:010}{base % 97 or 97:02}"
    return f"+++{digits[:3]}/{digits[3:7]}/{digits[7:]}+++"


def batch_id(kind: str, run: int, digest: str) -> str:
    return f"W{kind[0].upper()}{run:05}{digest[:8].upper()}"


def payment_id(run: int, digest: str, place: int) -> str:
    return f"WP{run:05}{digest[:8].upper()}{place:05}"


def own_ids_in(text: str) -> list[str]:
    return _OWN_ID.findall(compact(text))


def referenced_in(text: str) -> Iterator[str]:
    """Yield the unprefixed numbers whose structured references a text has, however it is spaced."""
    joined = compact(text)
    for found in re.finditer(r"RF\d\d(\d{10})", joined):
        if found[0] == _creditor_reference(found[1]):
            yield _as_number(found[1])
    for found in re.finditer(r"0{16}([12]\d{9})\d", joined):
        if found[0] == _swiss_reference(found[1]):
            yield _as_number(found[1])
    for found in re.finditer(r"(?<!\d)(\d{3}) ?/? ?(\d{4}) ?/? ?(\d{3})(\d\d)(?!\d)", text):
        if int(found[4]) == (int(digits := "".join(found.groups()[:3])) % 97 or 97):
            yield _as_number(digits)


def numbers_in(text: str) -> list[str]:
    """Return what looks like unprefixed numbers of documents. They have no check digits."""
    return [f"{year}-{count}" for year, count in _NUMBER.findall(text)]


def compact(text: str) -> str:
    return re.sub("[^A-Z0-9]", "", text.upper())


def _as_number(digits: str) -> str:
    return f"{digits[:4]}-{digits[4:]}"


def _creditor_reference(digits: str) -> str:
    return f"RF{mod_97_10.calc_check_digits(digits + 'RF')}{digits}"


def _swiss_reference(digits: str) -> str:
    return f"{digits:0>26}{esr.calc_check_digit(digits)}"

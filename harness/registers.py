"""Registers of generated names, with accounts that belong to nobody and have right check digits."""

import csv
import io
from collections.abc import Iterable

from stdnum import iban

_ISSUER = {
    "name": "Example Energy Community",
    "street": "Example Street 1",
    "postcode": "1010",
    "city": "Exampleton",
    "country": "AT",
    "language": "en",
    "vat_id": "ATU13585627",
    "creditor_id": "AT61ZZZ01234567890",
}


def account(number: int, country: str = "AT", bank: str = "00000", digits: int = 11) -> str:
    rest = f"{bank}{number:0{digits}}"
    return f"{country}{iban.calc_check_digits(f'{country}00{rest}')}{rest}"


def issuer_table(**changes: str) -> str:
    keys = _ISSUER | {"iban": account(0)} | changes
    return "[invoicing]\n" + "".join(f'{key} = "{text}"\n' for key, text in keys.items())


def register_rows(members: Iterable[str], **changes: dict[str, str]) -> list[dict[str, str]]:
    """`changes` has the cells that differ, by member."""
    rows = []
    for number, member in enumerate(members, 1):
        address = {
            "street": f"Example Street {number + 1}",
            "postcode": "1010",
            "city": "Exampleton",
        }
        rows.append(
            {"member": member, "name": f"Member {number}", **address, "iban": account(number)}
        )
    return [row | changes.get(row["member"], {}) for row in rows]


def register_text(rows: list[dict[str, str]], separator: str = ",") -> str:
    text, columns = io.StringIO(), list(dict.fromkeys(name for row in rows for name in row))
    writer = csv.DictWriter(text, columns, delimiter=separator)
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()

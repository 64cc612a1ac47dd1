"""A made-up bank's entries, and its statements of them as camt.053, MT940 and CSV."""

import csv
import io
from dataclasses import dataclass, field
from datetime import date
from xml.sax.saxutils import escape

from harness.registers import account

OWN = account(0)


@dataclass
class Line:
    day: date
    cents: int  # positive into the community's account
    text: str = ""
    iban: str = ""
    name: str = ""
    end_to_end: str = ""
    batch: str = ""
    details: list["Line"] = field(default_factory=list)
    bank_id: str = ""


def _amount(cents, mark="."):
    return f"{abs(cents) // 100}{mark}{abs(cents) % 100:02}"


def _signed(cents, currency):
    side = "CRDT" if cents >= 0 else "DBIT"
    return f'<Amt Ccy="{currency}">{_amount(cents)}</Amt><CdtDbtInd>{side}</CdtDbtInd>'


def _tag(name, inner):
    return f"<{name}>{inner}</{name}>" if inner else ""


def _transaction(line, currency):
    party = "Dbtr" if line.cents > 0 else "Cdtr"
    parties = _tag(party, _tag("Pty", _tag("Nm", escape(line.name))))
    parties += _tag(f"{party}Acct", _tag("Id", _tag("IBAN", line.iban)))
    inner = _tag("Refs", _tag("EndToEndId", line.end_to_end)) + _signed(line.cents, currency)
    return _tag(
        "TxDtls",
        inner + _tag("RltdPties", parties) + _tag("RmtInf", _tag("Ustrd", escape(line.text))),
    )


def camt(lines, opening=None, closed_on=None, *, iban=OWN, currency="EUR", kind="053"):
    """With an `opening` balance in cents, it has both balances."""
    parts = [f"<Acct><Id><IBAN>{iban}</IBAN></Id></Acct>"]
    closing = (opening or 0) + sum(line.cents for line in lines)
    for code, cents in (("OPBD", opening), ("CLBD", closing)) if opening is not None else ():
        code_and_amount = (
            f"<Tp><CdOrPrtry><Cd>{code}</Cd></CdOrPrtry></Tp>{_signed(cents, currency)}"
        )
        parts.append(f"<Bal>{code_and_amount}<Dt><Dt>{closed_on or lines[-1].day}</Dt></Dt></Bal>")
    for line in lines:
        details = "".join(
            _transaction(one, currency) for one in line.details or [line] * (not line.batch)
        )
        parts.append(
            f"<Ntry>{_signed(line.cents, currency)}<Sts><Cd>BOOK</Cd></Sts>"
            f"<BookgDt><Dt>{line.day}</Dt></BookgDt>{_tag('AcctSvcrRef', line.bank_id)}"
            f"<NtryDtls>{_tag('Btch', _tag('PmtInfId', line.batch))}{details}</NtryDtls></Ntry>"
        )
    outer, inner = {"053": ("Stmt", "Stmt"), "054": ("DbtCdtNtfctn", "Ntfctn")}[kind]
    body = _tag(f"BkToCstmr{outer}", _tag(inner, "\n".join(parts)))
    return f'<Document xmlns="urn:iso:std:iso:20022:tech:xsd:camt.{kind}.001.08">{body}</Document>'


def mt940(lines, opening=0, closed_on=None):
    """In the German form, which cuts a text into pieces of 27 characters."""

    def balance(cents):
        return f"{'CD'[cents < 0]}{closed_on or lines[-1].day:%y%m%d}EUR{_amount(cents, ',')}"

    rows = [":20:STARTUMS", f":25:{OWN}", ":28C:1", f":60F:{balance(opening)}"]
    for line in lines:
        keyed = {"EREF": line.end_to_end, "KREF": line.batch, "SVWZ": line.text}
        text = "".join(f"{key}+{value}" for key, value in keyed.items() if value)
        pieces = "".join(f"?{20 + n // 27}{text[n : n + 27]}" for n in range(0, len(text), 27))
        details = f"166?00X{pieces}?31{line.iban}?32{line.name}"
        rows.append(
            f":61:{line.day:%y%m%d%m%d}{'CD'[line.cents < 0]}R{_amount(line.cents, ',')}NTRFNONREF"
        )
        rows.append(":86:" + "\r\n".join(details[n : n + 65] for n in range(0, len(details), 65)))
    return "\r\n".join([*rows, f":62F:{balance(opening + sum(line.cents for line in lines))}", "-"])


def bank_csv(lines, opening=None, closed_on=None):
    """It has no balances, and no column for our ids."""
    writer = csv.writer(text := io.StringIO(), delimiter=";")
    writer.writerow(
        ["Buchungstag", "Partnername", "Partner IBAN", "Verwendungszweck", "Betrag (EUR)"]
    )
    for line in lines:
        purpose = " ".join(filter(None, (line.text, line.batch, line.end_to_end)))
        amount = "-" * (line.cents < 0) + _amount(line.cents, ",")
        writer.writerow([f"{line.day:%d.%m.%Y}", line.name, line.iban, purpose, amount])
    return text.getvalue()

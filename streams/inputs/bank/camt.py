"""Read ISO 20022 reports, statements and notifications: camt.052, 053 and 054, in any version."""

import re
from collections import defaultdict
from datetime import date
from xml.sax.xmlreader import AttributesImpl

from streams.inputs.bank.statement import (
    MAX_TEXT,
    BankEntry,
    BankTransaction,
    Statement,
    checked_day,
    micros_in,
    text_of,
)
from streams.inputs.formats.safe_xml import XmlWalker, xml_head
from streams.inputs.tables.sources import Source, in_memory

_FORMATS = {"Rpt": "camt.052", "Stmt": "camt.053", "Ntfctn": "camt.054"}
_PARTS = ("Bal", "Ntry", "TxDtls")
_SKIPPED = ("Pty", "CdOrPrtry")  # wrappers, which only some versions have
_MAX_TRANSACTIONS = 50_000


class _Texts(defaultdict[str, list[str]]):
    """The texts within an element, by their path from it."""

    def __init__(self) -> None:
        super().__init__(list)

    def first(self, *paths: str) -> str:
        return next((self[path][0] for path in paths if self.get(path)), "")

    def joined(self, *paths: str) -> str:
        return " ".join(text for path in paths for text in self.get(path, ()))[:MAX_TEXT]

    def signed_micros(self) -> int:
        if (side := self.first("CdtDbtInd")) not in ("CRDT", "DBIT"):
            raise ValueError("<CdtDbtInd> is missing, or neither CRDT nor DBIT")
        return micros_in(self.first("Amt")) * (1 if side == "CRDT" else -1)

    def day(self, *elements: str) -> date:
        text = self.first(*(f"{name}/{form}" for name in elements for form in ("Dt", "DtTm")))
        if not re.match(r"\d{4}-\d\d-\d\d", text):
            raise ValueError(f"<{elements[0]}> is missing, or no date")
        return checked_day(date.fromisoformat(text[:10]))


def is_camt(source: Source) -> bool:
    return b"BkToCstmr" in xml_head(source)


def read_camt(source: Source) -> list[Statement]:
    text = re.sub(r"^[\s\ufeff]*<\?xml[^>]*>", "", text_of(source))
    (reader := _CamtReader(source)).walk(in_memory(source.name, text.encode()))
    return reader.statements


class _CamtReader(XmlWalker):
    def __init__(self, source: Source) -> None:
        super().__init__()
        self.statements: list[Statement] = []
        self._source = source
        self._open: list[
            tuple[list[str], _Texts]
        ] = []  # the parts being read, with the path in each
        self._details: list[_Texts] = []
        self._pending = 0

    def opened(self, tag: str, parent: str, attributes: AttributesImpl) -> None:
        if tag in _FORMATS and parent.startswith("BkToCstmr"):
            self.statements.append(Statement(f"{self._source}:{self.line}", _FORMATS[tag]))
            self._open, self._pending = [([], _Texts())], 0
        elif self._open and tag in _PARTS and self._open[-1][0] in ([], ["NtryDtls"]):
            self._open.append(([], _Texts()))
        elif self._open and tag not in _SKIPPED:
            path, texts = self._open[-1]
            path.append(tag)
            if currency := attributes.get("Ccy"):
                texts["/".join(path) + "@Ccy"].append(currency)

    def closed(self, tag: str, parent: str, text: str) -> None:
        if not self._open or tag in _SKIPPED:
            return
        (path, texts), statement = self._open[-1], self.statements[-1]
        if path:
            if text and len(known := texts["/".join(path)]) < 100:
                known.append(text)
            path.pop()
            return
        self._open.pop()
        if tag == "TxDtls":
            self._details.append(texts)
            if len(self._details) > _MAX_TRANSACTIONS:
                raise ValueError(f"an entry has at most {_MAX_TRANSACTIONS:,} transactions")
        elif tag == "Ntry":
            self._entry(texts, statement)
        elif tag == "Bal":
            _balance(texts, statement)
        else:
            statement.account = texts.first("Acct/Id/IBAN", "Acct/Id/Othr/Id")
            statement.currency = statement.currency or texts.first("Acct/Ccy")
            if not statement.account:
                raise ValueError("the statement names no account")
            statement.notes += [
                f"entries that are not booked were left out: {self._pending}"
            ] * bool(self._pending)

    def _entry(self, texts: _Texts, statement: Statement) -> None:
        details, self._details = self._details, []
        if not (status := texts.first("Sts", "Sts/Cd", "Sts/Prtry")):
            raise ValueError("the entry has no <Sts>")
        if status != "BOOK":
            self._pending += 1
            return
        micros = texts.signed_micros()
        _take_currency(statement, texts.first("Amt@Ccy"))
        batches = [texts.first(f"NtryDtls/Btch/{name}") for name in ("MsgId", "PmtInfId")]
        batches += (
            one.first(f"Refs/{name}") for one in details[:1] for name in ("MsgId", "PmtInfId")
        )
        statement.add(
            BankEntry(
                date=texts.day("BookgDt", "ValDt"),
                micros=micros,
                text=texts.joined("AddtlNtryInf"),
                bank_id=texts.first("AcctSvcrRef"),
                batches=list(dict.fromkeys(filter(None, batches))),
                transactions=[_transaction(one, micros, statement.currency) for one in details],
            )
        )


def _take_currency(statement: Statement, currency: str) -> None:
    if currency and statement.currency not in ("", currency):
        raise ValueError(f"the statement has both {statement.currency} and {currency}")
    statement.currency = statement.currency or currency


def _balance(texts: _Texts, statement: Statement) -> None:
    code = texts.first("Tp/Cd")
    _take_currency(statement, texts.first("Amt@Ccy"))
    if code in ("OPBD", "PRCD"):
        statement.opening_micros = texts.signed_micros()
    elif code == "CLBD":
        statement.closing = texts.day("Dt"), texts.signed_micros()


def _transaction(texts: _Texts, entry_micros: int, currency: str) -> BankTransaction:
    side = texts.first("CdtDbtInd") or ("CRDT" if entry_micros > 0 else "DBIT")
    given = (
        path for path in ("Amt", "AmtDtls/TxAmt/Amt") if texts.first(f"{path}@Ccy") == currency
    )
    amount = texts.first(*given)
    # In a return, the parties keep the roles that they had in the payment.
    is_return = any(path.startswith("RtrInf") for path in texts)
    other = "Dbtr" if (side == "CRDT") != is_return else "Cdtr"
    end_to_end = texts.first("Refs/EndToEndId")
    return BankTransaction(
        micros=micros_in(amount) * (1 if side == "CRDT" else -1) if amount else None,
        name=texts.first(f"RltdPties/{other}/Nm"),
        iban=texts.first(f"RltdPties/{other}Acct/Id/IBAN"),
        text=texts.joined(
            "RmtInf/Strd/CdtrRefInf/Ref", "RmtInf/Ustrd", "AddtlTxInf", "RtrInf/Rsn/Cd"
        ),
        end_to_end="" if end_to_end == "NOTPROVIDED" else end_to_end,
    )

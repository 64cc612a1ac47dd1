"""Read bank statements of any format, and check each against its own balances."""

from collections.abc import Iterable

from settlement.model.currency import in_currency
from streams.errors import InputError
from streams.inputs.bank.camt import is_camt, read_camt
from streams.inputs.bank.mt940 import is_mt940, read_mt940
from streams.inputs.bank.statement import Statement
from streams.inputs.bank.table import is_bank_table, read_bank_table
from streams.inputs.formats.safe_xml import xml_head
from streams.inputs.hints import Hints
from streams.inputs.tables.sources import File, Source, sources_in


def is_statement(file: File) -> bool:
    """Tell whether a file, or the first in an archive, comes from a bank."""
    source = sources_in(file)[0]
    return is_camt(source) or is_mt940(source) or (not xml_head(source) and is_bank_table(source))


def read_statements(files: Iterable[File], hints: Hints) -> list[Statement]:
    statements = [s for file in files for source in sources_in(file) for s in _read(source, hints)]
    for statement in statements:
        for entry in statement.entries:
            entry.text = _printable(entry.text)
            for one in entry.transactions:
                one.name, one.text, one.iban = map(_printable, (one.name, one.text, one.iban))
        if statement.closing and statement.opening_micros is not None:
            moved, total = statement.closing[1] - statement.opening_micros, statement.total_micros
            if moved != total:
                by, of, gap = (
                    in_currency(m, statement.currency) for m in (moved, total, moved - total)
                )
                cause = f"its balances differ by {by:,}, and its entries come to {of:,}"
                statement.notes.append(f"{cause}; {gap:,} {statement.currency} are not explained")
    return statements


def _read(source: Source, hints: Hints) -> list[Statement]:
    if is_camt(source):
        statements = read_camt(source)
    elif xml_head(source):
        raise InputError(f"{source}: it is XML, but no camt.052, camt.053 or camt.054")
    else:
        statements = read_mt940(source) if is_mt940(source) else read_bank_table(source, hints)
    if not statements:
        raise InputError(f"{source}: it holds no statement")
    return statements


def _printable(text: str) -> str:
    """Anyone who sends money chooses its text, which goes to a terminal or a spreadsheet."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)

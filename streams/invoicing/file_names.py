"""Names for the documents' files that say what each is, and for whom."""

import re
from collections.abc import Iterable
from pathlib import Path

from settlement.model.records import InvoiceRecord
from streams.inputs.register import MemberRegister, Party
from streams.invoicing.view import title_key, words_in
from streams.system.files import make_folder, replace_file

_FOLDER = "by-name"
_MAX_NAME_BYTES = 120  # a file's whole name may have 255


def readable_name(record: InvoiceRecord, party: Party) -> str:
    """Return a file name such as `Member 1 - Invoice 2026-000001.pdf`, safe on any system."""
    name = " ".join(re.sub(r"[^\w&'’,()+-]", " ", party.name).split()).lstrip("-")
    name = name.encode()[:_MAX_NAME_BYTES].decode(errors="ignore")
    return f"{name or '_'} - {words_in(party.language)[title_key(record)]} {record.number}.pdf"


def named_copies(folder: Path) -> dict[str, Path]:
    """Map documents' numbers to their copies under readable names."""
    return {path.stem.rpartition(" ")[2]: path for path in (folder / _FOLDER).glob("*/*.pdf")}


def write_named_copies(
    issued: Iterable[tuple[InvoiceRecord, bytes]], register: MemberRegister, folder: Path
) -> None:
    """Write PDFs under their readable names, into a folder for each period."""
    for record, pdf in issued:
        make_folder(own := folder / _FOLDER / record.period)
        replace_file(own / readable_name(record, register.members[record.member]), pdf)

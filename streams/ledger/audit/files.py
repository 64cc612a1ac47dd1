"""Compare the PDFs and payment files on disk with those stored in the ledger."""

import hashlib
from collections.abc import Iterator
from pathlib import Path

from settlement.model.postings import SENT
from streams.ledger.database import Database
from streams.ledger.postings import file_name, posting_records
from streams.system.files import unreadable


def file_faults(database: Database, community: str, invoices: Path, payments: Path) -> list[str]:
    """Name each PDF and payment file that is altered or unknown. A missing one is no fault."""
    postings = posting_records(database, community)
    pdfs, bank_files = (
        {file_name(p): p.sha256 for p in postings if p.kind in kinds and p.sha256}
        for kinds in (("rendered",), SENT)
    )
    return [
        *_faults(invoices, "*.[pP][dD][fF]", pdfs, "PDF's", "`wattpool invoice` writes it again"),
        *_faults(
            payments, "[0-9]*-*s.xml", bank_files, "file's", "the option `again` writes it anew"
        ),
    ]


def _faults(
    folder: Path, pattern: str, issued: dict[str, str], kind: str, how: str
) -> Iterator[str]:
    digests = set(issued.values())
    for path in sorted(path for path in folder.glob(pattern) if path.is_file()):
        with unreadable(path):
            digest = hashlib.sha256(path.read_bytes()).hexdigest()
        if issued.get(path.name, digest) != digest:
            yield f"{path}: its checksum differs from the issued {kind}; move it away, and {how}"
        elif digest not in digests and not path.name.startswith("."):  # a renamed copy is fine
            yield (
                f"{path}: the ledger has not issued it. If the ledger is an older backup, restore "
                "the latest or use `wattpool recover`; otherwise move the file away"
            )

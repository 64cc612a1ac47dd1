"""Compare the PDFs and payment files on disk with those stored in the ledger."""

import hashlib
from collections.abc import Iterator
from pathlib import Path

from streams.ledger.database import Database
from streams.system.files import unreadable


def file_faults(database: Database, community: str, invoices: Path, payments: Path) -> list[str]:
    """Name each PDF and payment file that is altered or unknown. A missing one is no fault."""
    query = "SELECT number, sha256 FROM drawn WHERE community = ?"
    pdfs = {f"{number}.pdf": digest for number, digest in database.execute(query, (community,))}
    query = "SELECT run, debits, transfers FROM payment_runs WHERE community = ?"
    bank_files = {
        f"{run:04}-{kind}.xml": hashlib.sha256(xml).hexdigest()
        for run, *both in database.execute(query, (community,))
        for kind, xml in zip(("debits", "transfers"), both, strict=True)
        if xml
    }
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
                "the latest; otherwise move the file away"
            )

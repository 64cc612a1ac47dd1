"""Pack a folder's books into one archive, and restore them from it."""

import io
import shutil
import time
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import date, datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO

from streams.errors import InputError
from streams.inputs.config_file import read_config
from streams.ledger import database as sqlite
from streams.ledger.communities import CommunityInfo, find_community
from streams.ledger.invoices import invoice_records
from streams.ledger.postings import posting_records
from streams.services.workspace import REGISTER_FILES, TERMS_FILE, Workspace
from streams.system.files import make_folder, replace_file, replacing, unwritable

LOGO_FILES = ("logo.png", "logo.jpg")
_OWN_FILES = (TERMS_FILE, *REGISTER_FILES, *LOGO_FILES)
_MARK_FILE = "last-backup.txt"
_MAX_UNPACKED_BYTES = 4 * 10**9


@dataclass(frozen=True)
class LedgerSummary:
    community: CommunityInfo
    documents: int
    postings: int

    @classmethod
    def of(cls, folder: Path) -> "LedgerSummary":
        with sqlite.reading(folder) as database:
            if sqlite.follows_topics(database):
                raise InputError("it is a sink's ledger, which is rebuilt from the topics")
            community = find_community(database, None)
            counts = (
                len(read(database, community.id)) for read in (invoice_records, posting_records)
            )
            return cls(community, *counts)


@dataclass(frozen=True)
class Restoration:
    backup: LedgerSummary
    replaced: LedgerSummary | None  # None if there was no ledger, or a damaged one
    files: list[str]
    kept_in: Path | None = None  # the folder that has what was replaced


def write_backup(workspace: Workspace, target: IO[bytes]) -> None:
    """Write a zip archive of the ledger, the terms, the register and the logo."""
    _refuse_sink(workspace)
    with (
        TemporaryDirectory(prefix="wattpool-") as scratch,
        zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive,
    ):
        sqlite.back_up(Path(workspace.location.address), copy := Path(scratch, sqlite.FILE_NAME))
        for path in (copy, *_own_files(workspace)):
            archive.write(path, path.name)
        with suppress(InputError, OSError):  # a logo that was named by hand may lie anywhere
            issuer = read_config(workspace.terms, []).invoicing
            if issuer and issuer.logo and Path(issuer.logo).name not in archive.namelist():
                archive.write(issuer.logo, Path(issuer.logo).name)
    replace_file(workspace.folder / _MARK_FILE, f"{date.fromtimestamp(time.time())}\n")


def last_backup_day(workspace: Workspace) -> date | None:
    with suppress(OSError, ValueError):
        return date.fromisoformat((workspace.folder / _MARK_FILE).read_text("ascii").strip())
    return None


def restore_backup(workspace: Workspace, content: bytes, *, preview: bool = False) -> Restoration:
    """Restore an archive, or a bare ledger. What it replaces goes to the folder `replaced`."""
    _refuse_sink(workspace)
    ledger, current = Path(workspace.location.address), None
    with suppress(InputError):
        current = LedgerSummary.of(ledger)
    with _unpacked(content) as unpacked:
        try:
            backup = LedgerSummary.of(unpacked)
        except InputError as error:
            cause = str(error).replace(str(unpacked / sqlite.FILE_NAME), sqlite.FILE_NAME)
            raise InputError(cause, field="backup", code="bad_file") from None
        if current and current.community.id != backup.community.id:
            cause = f"it is of {backup.community.id!r}, and these books of {current.community.id!r}"
            raise InputError(cause, field="backup")
        names = [name for name in _OWN_FILES if (unpacked / name).exists()]
        if preview:
            return Restoration(backup, current, names)
        aside = workspace.folder / "replaced" / f"{datetime.now():%Y-%m-%d-%H%M%S-%f}"
        with unwritable(aside):
            for path in _own_files(workspace):
                make_folder(aside)
                shutil.copy2(path, aside)
            _replace_ledger(unpacked, ledger, aside, is_sound=current is not None)
            for name in REGISTER_FILES if set(names) & set(REGISTER_FILES) else ():
                if name not in names:
                    (workspace.folder / name).unlink(missing_ok=True)
        for name in names:
            replace_file(workspace.folder / name, (unpacked / name).read_bytes())
    return Restoration(backup, current, names, aside if aside.exists() else None)


def _refuse_sink(workspace: Workspace) -> None:
    if workspace.is_sink:
        raise InputError("a sink's ledger is backed up by the operator")


def _own_files(workspace: Workspace) -> list[Path]:
    return [path for name in _OWN_FILES if (path := workspace.folder / name).is_file()]


@contextmanager
def _unpacked(content: bytes) -> Iterator[Path]:
    """Unpack the files that a backup has. No other name in the archive is looked at."""
    with TemporaryDirectory(prefix="wattpool-") as scratch:
        if content.startswith(b"SQLite format 3\0"):
            Path(scratch, sqlite.FILE_NAME).write_bytes(content)
            yield Path(scratch)
            return
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                entries = [archive.getinfo(sqlite.FILE_NAME)]
                entries += (archive.getinfo(n) for n in _OWN_FILES if n in archive.namelist())
                if sum(entry.file_size for entry in entries) > _MAX_UNPACKED_BYTES:
                    raise InputError("it unpacks to more than 4 GB", field="backup")
                for entry in entries:
                    archive.extract(entry, scratch)
        except (zipfile.BadZipFile, zlib.error, KeyError, EOFError, RuntimeError):
            cause = "it is no backup of wattpool's, or a damaged one"
            raise InputError(cause, field="backup", code="bad_file") from None
        yield Path(scratch)


def _replace_ledger(source: Path, ledger: Path, aside: Path, *, is_sound: bool) -> None:
    if is_sound:
        make_folder(aside)
        sqlite.back_up(ledger, aside / sqlite.FILE_NAME)
        sqlite.overwrite(ledger, source)
        return
    for path in ledger.glob(f"{sqlite.FILE_NAME}*"):
        make_folder(aside)
        path.replace(aside / path.name)
    with replacing(ledger / sqlite.FILE_NAME) as draft:
        shutil.copyfile(source / sqlite.FILE_NAME, draft)

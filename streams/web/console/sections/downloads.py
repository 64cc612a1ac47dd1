"""Hand out files. A name in the address only chooses among those that the books list."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from tempfile import TemporaryFile
from typing import IO
from urllib.parse import quote

from fastapi.responses import StreamingResponse

from streams.documents.language import _
from streams.errors import NotFoundError
from streams.inputs.register_sheet import EMPTY_REGISTER
from streams.services import exports
from streams.services.backups import write_backup
from streams.services.listings import Listings
from streams.web.console.routing import Visit


def download(visit: Visit) -> StreamingResponse:
    with ExitStack() as stack:
        name = _write(visit, file := stack.enter_context(TemporaryFile()))
        headers = {
            "Content-Disposition": f"attachment; filename*=UTF-8''{quote(name, safe='')}",
            "Content-Length": str(file.seek(0, io.SEEK_END)),
        }
        parts = _parts(file, stack.pop_all())
    return StreamingResponse(parts, headers=headers, media_type="application/octet-stream")


def _write(visit: Visit, target: IO[bytes]) -> str:
    """Write what the address asks for, and return a name for it."""
    query, workspace = visit.query, visit.workspace
    if "table" in query:
        with exports.export(workspace.location, query["table"]) as table:
            text = io.TextIOWrapper(target, "utf-8-sig", newline="")
            exports.write_csv(*table, text)
            text.detach()
        return f"{query['table']}.csv"
    if "register" in query:
        path = workspace.register
        target.write(path.read_bytes() if path.exists() else EMPTY_REGISTER)
        return path.name
    listings = Listings(workspace)
    if "backup" in query:
        write_backup(workspace, target)
        return f"wattpool-backup-{listings.books.today}.zip"
    folder, within = query.get("folder", ""), query.get("within", "")
    files = listings.files(folder, within)
    if chosen := files.get(query.get("name", "")):
        target.write(chosen.read_bytes())
        return chosen.name
    if "name" in query or not files:
        raise NotFoundError(_("There is no such file."))
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        for name, path in files.items():
            archive.write(path, name)
    return f"{'-'.join([folder, *filter(None, within.split('/'))])}.zip"


def _parts(file: IO[bytes], closing: ExitStack) -> Iterator[bytes]:
    with closing:
        file.seek(0)
        yield from iter(partial(file.read, 2**20), b"")

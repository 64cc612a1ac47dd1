"""Open a file's bytes, unpacking any gzip, bzip2 or zip around them, up to a size limit."""

import bz2
import gzip
import io
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from stat import S_ISDIR, S_ISREG
from typing import IO, Any

from streams.errors import InputError
from streams.system.files import unreadable

MAX_FILE_BYTES = 20 * 10**9
MAX_EXPANSION, ALWAYS_ALLOWED_BYTES = 200, 20 * 10**6
MAX_ENTRIES, MAX_NESTING = 10_000, 3
_GZIP, _ZIP = b"\x1f\x8b", b"PK\x03\x04"
_BZIP2 = tuple(b"BZh%d1AY&SY" % level for level in range(1, 10))
_DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile, RuntimeError)


@dataclass(frozen=True)
class Source:
    name: str  # the path, and then the entry within an archive
    opener: Callable[[], io.BufferedIOBase]
    limit: int  # on what it may expand to

    def __str__(self) -> str:
        return self.name

    @contextmanager
    def open(self) -> Iterator["io.BufferedReader[Any]"]:
        """Open the file's bytes. A fault in opening or in reading raises `InputError`."""
        with unreadable(Path(self.name)):
            try:
                with self.opener() as raw, io.BufferedReader(_Limited(raw, self), 2**16) as file:
                    yield file
            except _DAMAGE as error:
                raise InputError(f"{self}: the archive is damaged or cut short: {error}") from None

    def head(self, count: int = 4096) -> bytes:
        with self.open() as file:
            return file.read(count)

    def too_large(self) -> InputError:
        return InputError(
            f"{self}: it expands to more than {self.limit:,} bytes. A compressed file may grow "
            f"{MAX_EXPANSION}-fold, and to {MAX_FILE_BYTES // 10**9} GB; unpack or split it"
        )


File = Path | Source  # on disk, or in memory


def in_memory(name: str, content: bytes) -> Source:
    return Source(name, lambda: io.BytesIO(content), MAX_FILE_BYTES)


class _Limited(io.RawIOBase):
    def __init__(self, file: io.BufferedIOBase, source: Source) -> None:
        self._file, self._source = file, source

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        count = self._file.readinto(buffer)
        if self._file.tell() > self._source.limit:
            raise self._source.too_large()
        return count


def printable(path: Path) -> str:
    """A file's name as records carry it, even if the name is not UTF-8."""
    return str(path).encode(errors="replace").decode()


def sources_in(path: File) -> list[Source]:
    """List the files in an archive, or the file itself if it is none. A workbook is one file."""
    if isinstance(path, Source):
        return [path]
    with unreadable(path):
        status = path.stat()
    if S_ISDIR(status.st_mode):
        raise InputError(f"{path}: is a folder; name the files in it")
    if not S_ISREG(status.st_mode):
        raise InputError(f"{path}: is a pipe or a device; save its content as a file")
    if status.st_size > MAX_FILE_BYTES:
        raise InputError(f"{path}: a file has at most {MAX_FILE_BYTES // 10**9} GB; split it")
    source = Source(printable(path), lambda: path.open("rb"), _expansion_limit(status.st_size))
    return list(_unpacked(source, 0))


def sources_of_upload(name: str, content: bytes) -> list[Source]:
    """List the files in an uploaded archive, or the upload itself if it is none."""
    source = Source(name, lambda: io.BytesIO(content), _expansion_limit(len(content)))
    return list(_unpacked(source, 0))


def _expansion_limit(size: int) -> int:
    return min(max(MAX_EXPANSION * size, ALWAYS_ALLOWED_BYTES), MAX_FILE_BYTES)


def only_source_in(path: File) -> Source:
    sources = sources_in(path)
    if len(sources) > 1:
        raise InputError(f"{path}: it holds {len(sources)} files, where one is expected; unpack it")
    return sources[0]


def _unpacked(source: Source, depth: int) -> Iterator[Source]:
    head = source.head(10)
    if not head.startswith((_GZIP, _ZIP, *_BZIP2)):
        yield source
    elif depth == MAX_NESTING:
        raise InputError(f"{source}: archives are nested more than {MAX_NESTING} deep; unpack it")
    elif not head.startswith(_ZIP):
        unpack = gzip.open if head.startswith(_GZIP) else _Bzip2File
        inner = Source(source.name, partial(_InnerStream, source, unpack), source.limit)
        _check_size(inner)
        yield from _unpacked(inner, depth + 1)
    else:
        yield from _entries(source, depth)


class _Bzip2File(bz2.BZ2File):
    """A bzip2 stream that tells damage from a fault of the disk, as gzip's does."""

    def read(self, size: int | None = -1) -> bytes:
        try:
            return super().read(size)
        except OSError as error:
            raise error if error.errno else EOFError(error) from None


def _check_size(source: Source) -> None:
    """Read a stream through to enforce the size limit, as a stated size may be false."""
    with source.open() as file:
        while file.read(2**22):
            pass


def _entries(source: Source, depth: int) -> Iterator[Source]:
    with source.open() as file, zipfile.ZipFile(file) as archive:
        entries = archive.infolist()
    # Python reads no more of an entry than its stated size.
    stated = sum(entry.file_size for entry in entries)
    if stated > source.limit:
        raise source.too_large()
    if any(entry.flag_bits & 1 for entry in entries):
        raise InputError(f"{source}: it has a password; unpack it first")
    if any(e.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for e in entries):
        raise InputError(f"{source}: it is packed by an unusual method; unpack it first")
    if any(entry.filename in ("[Content_Types].xml", "mimetype") for entry in entries):
        yield source
        return
    files = [e for e in entries if e.file_size and not _is_clutter(e.filename)]
    if not 0 < len(files) <= MAX_ENTRIES:
        raise InputError(f"{source}: an archive must hold 1 to {MAX_ENTRIES:,} files")
    for entry in files:
        opener = partial(_InnerStream, source, partial(_open_entry, entry))
        limit = source.limit * entry.file_size // stated
        inner = Source(f"{source}/{printable(Path(entry.filename))}", opener, limit)
        yield from _unpacked(inner, depth + 1)


def _is_clutter(name: str) -> bool:
    """Whether an archive entry is a hidden system file, or a page that came with a download."""
    hidden = any(part.startswith((".", "__MACOSX")) for part in name.split("/"))
    return hidden or name.lower().endswith((".html", ".htm", ".xsl", ".xslt", ".pdf", "thumbs.db"))


def _open_entry(entry: zipfile.ZipInfo, file: IO[bytes]) -> IO[bytes]:
    return zipfile.ZipFile(file).open(entry)


class _InnerStream(io.BufferedIOBase):
    """An unpacked stream within an archive. Closing it closes the archive too."""

    def __init__(self, outer: Source, unpack: Callable[[Any], Any]) -> None:
        self._outer = outer.opener()
        self._inner = unpack(self._outer)

    def read(self, size: int | None = -1) -> bytes:
        return bytes(self._inner.read(size))

    def seek(self, offset: int, whence: int = 0) -> int:
        return int(self._inner.seek(offset, whence))

    def seekable(self) -> bool:
        return True

    def close(self) -> None:
        self._outer.close()
        super().close()

"""Reading and writing users' files, with a message for what the system refuses."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from streams.errors import InputError


def make_folder(path: Path) -> None:
    with unwritable(path):
        if path.exists() and not path.is_dir():
            raise InputError(f"{path}: is a file; the option `out` names a folder")
        path.mkdir(parents=True, exist_ok=True)


@contextmanager
def unreadable(path: Path) -> Iterator[None]:
    if "\0" in str(path):
        raise InputError(f"{str(path)!r}: a file's name has no NUL character")
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror or error}") from None


@contextmanager
def unwritable(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot write there: {error.strerror or error}") from None


def replace_file(path: Path, content: str | bytes) -> None:
    """Write a file whole or not at all, and return only once it is on the disk."""
    with replacing(path) as draft:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a temporary path to write to, which is synced and then takes the place of `path`."""
    draft = path.with_name(f".{path.name}.part")
    with unwritable(path):
        try:
            yield draft
            _sync(draft)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        with suppress(OSError):  # Windows and some network drives cannot sync a folder
            _sync(path.parent, os.O_RDONLY)


def _sync(path: Path, mode: int = os.O_RDWR) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)

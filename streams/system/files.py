"""Reading and writing users' files, with a message for what the system refuses."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from streams.errors import InputError


def make_folder(path: Path) -> None:
    with unwritable(path):
        if path.exists() and not path.is_dir():
            raise InputError(f"{path}: is a file; --out names a folder")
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
    """Never leaves half a file."""
    draft = path.with_name(f".{path.name}.part")
    with unwritable(path):
        try:
            draft.write_bytes(content.encode() if isinstance(content, str) else content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

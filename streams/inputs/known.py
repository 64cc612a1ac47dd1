"""Tell the files that a ledger already has from new ones, without parsing them."""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict
from typing import NamedTuple

from streams.inputs.hints import Hints
from streams.inputs.tables.sources import Source
from streams.system.files import unreadable


class GivenFile(NamedTuple):
    source: Source
    hints: Hints
    digest: str

    @classmethod
    def of(cls, source: Source, hints: Hints, purpose: str) -> "GivenFile":
        """Hash a file's content, hints and `purpose` (all else that affects how it is read)."""
        options = {name: value for name, value in asdict(hints).items() if value is not None}
        if hints.profile:
            with unreadable(hints.profile), hints.profile.open("rb") as profile:
                options["profile"] = hashlib.file_digest(profile, "sha256").hexdigest()
        digest = hashlib.sha256(ascii((purpose, sorted(options.items()))).encode())
        with source.open() as file:
            while part := file.read(2**20):
                digest.update(part)
        return cls(source, hints, digest.hexdigest())


class NewAndKnown(NamedTuple):
    new: list[GivenFile]  # in the order given
    known: list[GivenFile]  # in the order in which they were first loaded

    @classmethod
    def of(cls, files: Sequence[GivenFile], known: Sequence[str]) -> "NewAndKnown":
        """Split files into new and already loaded ones, dropping duplicates among the new."""
        place = {digest: number for number, digest in enumerate(dict.fromkeys(known))}
        new: dict[str, GivenFile] = {}
        for file in files:
            if file.digest not in place:
                new.setdefault(file.digest, file)
        old = (file for file in files if file.digest in place)
        return cls(list(new.values()), sorted(old, key=lambda file: place[file.digest]))

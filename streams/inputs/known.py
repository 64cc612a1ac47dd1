"""Tell the files that a ledger already has from new ones, without parsing them."""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict
from typing import NamedTuple

from streams.inputs.hints import Hints
from streams.inputs.tables.sources import Source
from streams.system.files import unreadable


class Given(NamedTuple):
    source: Source
    hints: Hints
    digest: str

    @classmethod
    def of(cls, source: Source, hints: Hints, purpose: str) -> "Given":
        """`purpose` has whatever else decides what is read from it. Its name does not."""
        options = {name: value for name, value in asdict(hints).items() if value is not None}
        if hints.profile:
            with unreadable(hints.profile), hints.profile.open("rb") as profile:
                options["profile"] = hashlib.file_digest(profile, "sha256").hexdigest()
        digest = hashlib.sha256(ascii((purpose, sorted(options.items()))).encode())
        with source.open() as file:
            while part := file.read(2**20):
                digest.update(part)
        return cls(source, hints, digest.hexdigest())


class Sorted(NamedTuple):
    new: list[Given]  # as they were given
    known: list[Given]  # in the order in which they first came

    @classmethod
    def of(cls, files: Sequence[Given], known: Sequence[str]) -> "Sorted":
        """A copy of a new file is left out, as it would be in a later delivery."""
        place = {digest: number for number, digest in enumerate(dict.fromkeys(known))}
        new: dict[str, Given] = {}
        for file in files:
            if file.digest not in place:
                new.setdefault(file.digest, file)
        old = (file for file in files if file.digest in place)
        return cls(list(new.values()), sorted(old, key=lambda file: place[file.digest]))

"""What a form has sent, and the faults to show at its fields."""

import re
import secrets
from dataclasses import dataclass, field
from decimal import Decimal
from threading import Lock

from streams.documents.language import _
from streams.errors import InputError
from streams.inputs.hints import OPTIONS, FileHints
from streams.inputs.tables.sources import Source, sources_of_upload

MAX_UPLOAD_BYTES = 200_000_000  # of one form
_KEPT_BYTES, _KEPT_UPLOADS = 2 * MAX_UPLOAD_BYTES, 5000
_MAX_NAME = 120


class FormError(InputError):
    """Faults in a form, by field."""

    def __init__(self, faults: dict[str, str]) -> None:
        super().__init__("\n".join(f"{name}: {cause}" for name, cause in faults.items()))
        self.faults = faults


@dataclass(frozen=True)
class Upload:
    """A file in memory. Its name is only a label, for messages and for the ledger's list."""

    name: str
    content: bytes = field(repr=False)
    community: str | None
    id: str = field(default_factory=lambda: secrets.token_hex(12))


class Uploads:
    """Keeps the latest uploads between a preview and its confirmation."""

    def __init__(self) -> None:
        self._kept: dict[str, Upload] = {}
        self._lock = Lock()

    def add(self, name: str, content: bytes, community: str | None) -> str:
        label = "".join(c for c in re.split(r"[/\\]", name)[-1] if c.isprintable())
        upload = Upload(label[-_MAX_NAME:].strip(". ") or "upload", content, community)
        with self._lock:
            self._kept[upload.id] = upload
            size = sum(len(kept.content) for kept in self._kept.values())
            while size > _KEPT_BYTES or len(self._kept) > _KEPT_UPLOADS:
                size -= len(self._kept.pop(next(iter(self._kept))).content)
        return upload.id

    def find(self, key: str, community: str | None) -> Upload | None:
        upload = self._kept.get(key)
        return upload if upload and upload.community == community else None


@dataclass
class Form:
    action: str = ""
    key: str = ""  # tells apart the forms of one action on a page
    values: dict[str, list[str]] = field(default_factory=dict)  # of a file, its upload's id
    faults: dict[str, str] = field(default_factory=dict)
    store: Uploads | None = None
    community: str | None = None

    def text(self, name: str) -> str:
        return self.values.get(name, [""])[-1].strip()

    def optional(self, name: str) -> str | None:
        return self.text(name) or None

    def required(self, name: str) -> str:
        if not (text := self.text(name)):
            raise FormError({name: _("This is needed.")})
        return text

    def all(self, name: str) -> list[str]:
        return [text for text in self.values.get(name, []) if text]

    def has_any(self, names: list[str]) -> bool:
        """Whether one of these fields has a value or a fault."""
        return any(self.all(name) or name in self.faults for name in names)

    def flag(self, name: str) -> bool:
        return bool(self.text(name))

    def whole_number(self, name: str, default: int | None = None) -> int | None:
        if not (text := self.text(name)):
            return default
        if not re.fullmatch(r"[0-9]{1,9}", text):
            raise FormError({name: _("Write a whole number.")})
        return int(text)

    def decimal(self, name: str) -> Decimal | None:
        """Read a number with a decimal point or comma. Thousands are not grouped."""
        if not (text := self.text(name).replace("−", "-")):
            return None
        if not re.fullmatch(r"[+-]?[0-9]{1,12}([.,][0-9]{1,9})?", text):
            raise FormError({name: _("Write a number, with no mark between its thousands.")})
        if re.fullmatch(r"[+-]?[1-9][0-9]{0,2}[.,]000", text):
            raise FormError({name: _("That could be thousands. Leave out the mark, or the zeros.")})
        return Decimal(text.replace(",", "."))

    def kept(self, name: str) -> list[Upload]:
        """The field's files, as far as they are still kept."""
        found = (self.store and self.store.find(key, self.community) for key in self.all(name))
        return [upload for upload in found if upload]

    def uploads(self, name: str) -> list[Upload]:
        if len(kept := self.kept(name)) < len(self.all(name)):
            self.values.pop(name)
            raise FormError({name: _("These files are no longer here. Choose them again.")})
        return kept

    def sources(self, name: str) -> list[Source]:
        """The field's files for the readers, with archives unpacked."""
        return [s for one in self.uploads(name) for s in sources_of_upload(one.name, one.content)]

    def hints(self) -> FileHints:
        """What the form says about its meter files. A profile is a path, so it has none."""
        given = []
        for name, (parse, _help) in OPTIONS.items():
            if name != "profile" and (text := self.text(name)):
                try:
                    given.append((name, None, parse(text)))
                except ValueError as error:
                    raise FormError({name: str(error)}) from None
        return FileHints(tuple(given))

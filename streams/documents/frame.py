"""What surrounds a page that a server shows: its menus, and the way to sign out."""

from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NamedTuple


class MenuEntry(NamedTuple):
    label: str
    address: str
    is_current: bool = False


@dataclass(frozen=True)
class Frame:
    home: str = "./"
    community: str = ""
    sections: list[MenuEntry] = field(default_factory=list)
    languages: dict[str, MenuEntry] = field(default_factory=dict)
    csrf_token: str = ""  # empty unless somebody is signed in


# It is set for each request. A page that is written to a file has none.
FRAME = ContextVar[Frame | None]("frame", default=None)

"""How a page or an action of the console is declared, and what it is given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from streams.services.workspace import Workspace
from streams.web.console.forms import Form


@dataclass(frozen=True)
class Visit:
    workspace: Workspace
    query: Mapping[str, str]
    form: Form = field(default_factory=Form)
    is_operator: bool = False
    signing_token: str | None = None  # for members' links, unless it ends with this process
    is_preview: bool = False
    on_progress: Callable[[str, int, int], None] = lambda *_: None


class Page:
    """A template of the console, with its values."""

    def __init__(self, template: str, **values: object) -> None:
        self.template, self.values = template, values


@dataclass(frozen=True)
class Done:
    """An action's end: a sentence, above the page that follows."""

    sentence: str
    page: str
    query: Mapping[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


Show = Callable[[Visit], Page]
Do = Callable[[Visit], Page | Done]


@dataclass(frozen=True)
class PageRoute:
    show: Show
    section: str  # its entry in the menu
    needs_books: bool


@dataclass(frozen=True)
class ActionRoute:
    do: Do
    page: str  # has its form, and so shows its faults
    previewed: bool


PAGES: dict[str, PageRoute] = {}
ACTIONS: dict[str, ActionRoute] = {}


def page(name: str, *, section: str = "", needs_books: bool = True) -> Callable[[Show], Show]:
    """Declare `GET /name`. With `needs_books`, it waits for the terms and the first import."""

    def declared(show: Show) -> Show:
        PAGES[name] = PageRoute(show, section or name, needs_books)
        return show

    return declared


def action(name: str, *, on: str, previewed: bool = False) -> Callable[[Do], Do]:
    """Declare `POST /name`. It runs in the background, and one at a time for a community.

    If it is `previewed`, it first runs with `visit.is_preview`. It runs without that only when
    the preview is confirmed, and the books and files are still as the preview found them.
    """

    def declared(do: Do) -> Do:
        ACTIONS[name] = ActionRoute(do, on, previewed)
        return do

    return declared

"""Uses the console as a browser without scripts would: by its links, and its forms' fields."""

import shutil
import time
from pathlib import Path
from urllib.parse import urljoin

import lxml.html
from fastapi.testclient import TestClient

from streams.services.location import Location
from streams.services.workspace import Workspace
from streams.web.console.app import create_console
from streams.web.sign_in import Sessions
from tests.accounts import club

SECRET = "the-operators-own-token"


def entry(form, label, value):
    """The name of the field with this label, less its unit, and what a browser would send."""
    labelled = "//label[. = $label or starts-with(., concat($label, ' ('))]/@for"
    [field] = form.xpath(f".//*[@id = {labelled} or @aria-label = $label]", label=label)
    if field.tag == "select":
        [value] = field.xpath("option[. = $value]/@value", value=value)
    elif field.type == "file":
        value = sorted(Path(value).glob("*")) or Path(value)
    return field.name, value


class Shown:
    """A page. `text` is what its main part says."""

    def __init__(self, client, answer):
        self.client, self.answer, self.status = client, answer, answer.status_code
        self.tree = lxml.html.fromstring(answer.text)
        self.text = self.text_of("main")

    def __contains__(self, words):
        return words in self.text

    def __repr__(self):
        return f"{self.status} {self.text}"

    def text_of(self, name):
        """Of the element with this id, or nothing if there is none."""
        return " ".join(" ".join(self.tree.xpath("//*[@id=$id]//text()", id=name)).split())

    def rows(self, table):
        rows = self.tree.xpath("//table[@id=$id]/tbody/tr", id=table)
        return [[" ".join(cell.text_content().split()) for cell in row] for row in rows]

    def faults(self):
        """By the fields at which they are shown."""
        marked = self.tree.xpath("//*[@aria-invalid]")
        return {field.get("name"): self.text_of(field.get("aria-describedby")) for field in marked}

    def form(self, action, key=None):
        """The last form of that action, or of `confirm` the one that confirms a preview."""
        path = "//form[.//*[@id='confirm']]"
        if action != "confirm":
            path = f"//form[substring-before(concat(@action, '?'), '?') = './{action}']"
        path += (
            f"[.//input[@name='key'][@value='{key}']]"
            if key
            else "[not(.//*[@name='key'])]" * (action != "confirm")
        )
        found = self.tree.xpath(path)
        assert found, f"no form {action} in {self}"
        return found[-1]

    def submit(self, action, key=None, headers=None, **typed):
        """A `Path`, or a list of them, is uploaded; so is a tuple of a name and its content."""
        return self._send(self.form(action, key), typed, headers)

    def _send(self, form, typed, headers=None):
        sent, files = {}, []
        for name, value in form.form_values():
            sent.setdefault(name, []).append(value)
        for name, value in typed.items():
            assert form.xpath(".//*[@name=$name]", name=name), f"no field {name} in {self}"
            values = value if isinstance(value, list) else [value]
            if values and isinstance(values[0], Path | tuple):
                files += [
                    (name, (v.name, v.read_bytes()) if isinstance(v, Path) else v) for v in values
                ]
            else:
                sent[name] = [str(one) for one in values]
        address = urljoin(str(self.answer.url), form.action)
        if form.method == "GET":
            return Shown(self.client, self.client.get(address, params=sent))
        answer = self.client.post(address, data=sent, files=files or None, headers=headers)
        while "<progress" in answer.text:
            time.sleep(0.05)
            answer = self.client.get(answer.url)
        return Shown(self.client, answer)

    def press(self, label, filled):
        """A button or link by its exact words, after filling in its form's fields by theirs."""
        found = self.tree.xpath("(//a | //button)[normalize-space() = $label]", label=label)
        assert found, f"nothing to press is called {label!r} in {self}"
        if found[-1].tag == "a":
            assert not filled
            answer = self.client.get(urljoin(str(self.answer.url), found[-1].get("href")))
            is_download = "attachment" in answer.headers.get("content-disposition", "")
            return self if is_download else Shown(self.client, answer)
        [form] = found[-1].xpath("ancestor::form")
        return self._send(form, dict(entry(form, *pair) for pair in filled.items()))

    def confirm(self, **typed):
        return self.submit("confirm", **typed)

    def address(self, words):
        links = [a for a in self.tree.iter("a") if words in a.text_content()]
        assert links, f"no link {words!r} in {self}"
        return urljoin(str(self.answer.url), links[-1].get("href"))

    def follow(self, words):
        return Shown(self.client, self.client.get(self.address(words)))

    def download(self, words):
        return self.client.get(self.address(words)).raise_for_status().content


class Console:
    def __init__(self, folder="books", token=SECRET, app=None, **where):
        workspace = app or Workspace.at(Location(str(folder), **where))
        self.app = app or create_console(workspace, Sessions(SECRET), signs_links=True)
        self.client = TestClient(self.app, "http://127.0.0.1")
        if token:
            self.client.get("/", params={"token": token})

    def open(self, page="", **query):
        return Shown(self.client, self.client.get(f"/{page}", params=query))

    def to_do(self):
        return self.open().tree.xpath("//*[@id='todo']//h2/text()")


def club_folder(folder="books", **register):
    """The club's terms and register. Its readings, and the command line's `out`, are beside it."""
    club.june()
    club.register(**register)
    Path(folder).mkdir()
    shutil.copy("c.toml", Path(folder, "community.toml"))
    shutil.copy("register.csv", folder)
    return Console(folder)


def invoiced_club(**register):
    console = club_folder(**register)
    console.open("readings").submit("import", readings=Path("june.csv")).confirm()
    console.open("invoices").submit("issue").confirm()
    return console

"""Make the manual's pictures anew, from the demo and the tutorial's generated quarter."""

import io
import re
import runpy
import shutil
import tempfile
from contextlib import chdir
from datetime import UTC, datetime
from pathlib import Path
from unittest.mock import patch

import pypdfium2
from fastapi.testclient import TestClient
from PIL import Image
from playwright.sync_api import Browser, sync_playwright

import wattpool
from harness.processes import ROOT
from streams.embedded.demo import write_demo
from streams.services.location import Location
from streams.services.workspace import Workspace
from streams.web.console.app import create_console
from streams.web.sign_in import Sessions

_DOCS = ROOT / "docs"
_NOW = datetime(2026, 7, 6, 9, tzinfo=UTC)  # the day of the tutorial's invoices
_WIDTH = 1200


def invoice_the_tutorials_quarter(folder: Path) -> None:
    runpy.run_path(str(ROOT / "examples/generate_quarter.py"))["main"](folder)
    terms, register = folder / "community.toml", folder / "register.csv"
    tutorial = (_DOCS / "tutorial.md").read_text("utf-8")
    for path in (terms, register):
        blocks = re.findall(rf"```{path.suffix[1:]}\n(.*?)```", tutorial, re.DOTALL)
        path.write_text(blocks[0], "utf-8")
    ledger = wattpool.Ledger(folder)
    ledger.run(terms, sorted(folder.glob("downloads/*.csv")))
    ledger.invoice("2026-Q2", members=register)


def screenshot(browser: Browser, folder: str, page: str, height: int) -> Image.Image:
    sessions = Sessions("a-token-for-the-pictures")
    console = create_console(Workspace.at(Location(folder)), sessions, signs_links=False)
    client = TestClient(console, "http://127.0.0.1")
    client.get("/", params={"token": sessions.secret})
    tab = browser.new_page(viewport={"width": _WIDTH, "height": height})
    tab.set_content(client.get(page).raise_for_status().text)  # its styles are inline
    return Image.open(io.BytesIO(tab.screenshot()))


def save(picture: Image.Image, name: str) -> None:
    few_colours = picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    few_colours.save(_DOCS / name, optimize=True)
    print(f"docs/{name}: {(_DOCS / name).stat().st_size // 1000} kB")


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as scratch,
        chdir(scratch),
        patch("time.time", _NOW.timestamp),
        sync_playwright() as playwright,
    ):
        wattpool.Ledger("demo").run(*write_demo(Path("demo")))
        invoice_the_tutorials_quarter(Path("quarter"))
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        days = "/overview?day=2026-06-15&part=days"
        save(screenshot(browser, "demo", days, 586), "dashboard.png")
        save(screenshot(browser, "quarter", "/", 680), "console.png")
        invoice = pypdfium2.PdfDocument(Path("quarter/invoices/2026-000002.pdf").read_bytes())
        upper_part = invoice[0].render(scale=1.3, crop=(0, 320, 0, 0))  # the rest is blank
        save(upper_part.to_pil(), "invoice.png")


if __name__ == "__main__":
    main()

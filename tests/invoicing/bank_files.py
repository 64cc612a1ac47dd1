"""Hold payment files to the ISO schemas, and to those of their country's banks."""

import re
from functools import cache
from importlib.resources import files

import pytest
from lxml import etree

from tests.shared_data import shared

NATIONAL = {
    "pain.008.001.08": {"AT": ".at.004", "DE": "_GBIC_5"},
    "pain.001.001.09": {"AT": ".at.005", "DE": "_GBIC_5", "CH": ".ch.03"},
    "pain.008.001.02": {"DE": "_GBIC_3"},
    "pain.001.001.03": {"DE": "_GBIC_3"},
}


@cache
def _schema(path):
    """The Austrian ones are XSD 1.1, whose assertions lxml cannot read."""
    tree = etree.parse(path)
    etree.strip_elements(tree, "{http://www.w3.org/2001/XMLSchema}assert")
    etree.strip_attributes(tree, "{http://www.w3.org/2007/XMLSchema-versioning}minVersion")
    return etree.XMLSchema(tree)


@cache
def check_payment_file(xml):
    """A file from a Swiss account meets the Swiss schema, and any other both of the others."""
    root = etree.fromstring(xml)
    message = re.search(r"pain[\d.]+", root.tag)[0]
    _schema(str(files("sepaxml") / f"schemas/{message}.xsd")).assertValid(root)
    is_swiss = root.findtext(".//{*}IBAN")[:2] in ("CH", "LI")
    for country, suffix in NATIONAL[message].items():
        if (country == "CH") == is_swiss and (folder := _national_schemas()):
            _schema(str(folder / f"{message}{suffix}.xsd")).assertValid(root)


def _national_schemas():
    """Without them, a test goes on with the ISO schema alone, except in CI."""
    try:
        return shared("data/bank/schemas")
    except pytest.skip.Exception:
        return None


@pytest.fixture(autouse=True)
def checked_payment_files(tmp_path, request):
    """Check whatever payment files a test leaves in its folder."""
    yield
    if "of_format_2" in request.node.name:  # an earlier release wrote them, and they stay as sent
        return
    for path in tmp_path.rglob("[0-9]*-*s.xml"):
        if (xml := path.read_bytes()).endswith(b"</Document>") and b"xsd:pain." in xml[:200]:
            check_payment_file(xml)

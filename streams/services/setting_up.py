"""Set up an empty folder: terms and a register, from meter files and a treasurer's answers."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from text_unidecode import unidecode

from settlement.model.base import Key
from streams.errors import InputError, concerning
from streams.inputs.checks import refuse_ambiguous
from streams.inputs.config_file import read_config
from streams.inputs.draft import drafted_config, drafted_register
from streams.inputs.hints import FileHints
from streams.inputs.inspection import inspect_files
from streams.inputs.register_sheet import EMPTY_REGISTER, RegisterSheet
from streams.inputs.tables.sources import File
from streams.inputs.terms_document import TermsDocument
from streams.services.workspace import Workspace
from streams.system.files import make_folder, replace_file

ZONES = {
    "AT": "Europe/Vienna",
    "BE": "Europe/Brussels",
    "CH": "Europe/Zurich",
    "DE": "Europe/Berlin",
    "ES": "Europe/Madrid",
    "FI": "Europe/Helsinki",
    "FR": "Europe/Paris",
    "GB": "Europe/London",
    "IE": "Europe/Dublin",
    "IT": "Europe/Rome",
    "LU": "Europe/Luxembourg",
    "NL": "Europe/Amsterdam",
    "PT": "Europe/Lisbon",
}
# The draft's remarks on what is now answered.
_ANSWERED = re.compile(
    r"\A#.*\n|^# \[invoicing\].*\n(# .*\n)*\n|(;|  #) check this$|an example: |  # everyone .*",
    re.MULTILINE,
)


@dataclass(frozen=True)
class SetupDraft:
    """What the files and the country say."""

    country: str
    text: str
    holders: dict[str, str]  # by meter; empty where the files name none
    consumers: list[str]  # the meters that take energy
    is_allocated: bool  # the files say who got the shared energy
    currency: str

    @property
    def usual_key(self) -> str:
        return "static" if self.country in ("BE", "ES", "FR") else "dynamic"

    @property
    def has_incentive(self) -> bool:
        """Whether nothing leaves the retail bill, and the community divides an income."""
        return self.country == "IT" and not self.is_allocated

    @property
    def members(self) -> dict[str, str]:
        """Propose each meter's member. Meters of one holder's name get the same."""
        names = dict.fromkeys(filter(None, self.holders.values()))
        numbers = {name: f"M{number:03}" for number, name in enumerate(names, 1)}
        return {meter: numbers.get(name, meter) for meter, name in self.holders.items()}


def draft_setup(files: Sequence[File], hints: FileHints, country: str) -> SetupDraft:
    zone = ZONES[country]
    with concerning("bad_file", "readings"):
        found = inspect_files(files, FileHints((("timezone", None, zone), *hints.given)))
        for source, file in found.files:
            refuse_ambiguous(source, file)
    text = _ANSWERED.sub("", drafted_config(found, zone))
    tables = TermsDocument(text).tables
    holders = {row["member"]: " ".join(row["name"].split()) for row in drafted_register(found)}
    consumers = [
        meter
        for meter, own in found.meters.items()
        if any(own[name].total_kwh for name in own.keys() & {"import", "load"})
    ]
    is_allocated = "allocation" in tables["sharing"]
    return SetupDraft(country, text, holders, consumers, is_allocated, tables["currency"])


def set_up(
    workspace: Workspace,
    draft: SetupDraft,
    answers: Mapping[Key, object],
    members: Mapping[str, str],
    shares: Mapping[str, float],
) -> None:
    """Write the terms, and a register unless there is one. `members` and `shares` are by meter."""
    if workspace.terms.exists() or workspace.community():
        raise InputError("the community has been set up already, and nothing was overwritten")
    document = TermsDocument(draft.text)
    name = unidecode(str(answers.get(("invoicing", "name")) or "")).lower()
    settled: dict[Key, object] = {
        ("id",): "-".join(re.findall("[a-z0-9]+", name))[:60] or "my-community",
        ("sharing", "rule"): "price",
        ("invoicing", "country"): draft.country,
    }
    # None of the draft's examples is billed.
    examples: list[Key] = [("dispatch",), ("tariff", "import_price"), ("tariff", "export_price")]
    examples += [("sharing", "internal_price"), ("sharing", "producer_price")]
    for key, value in (dict.fromkeys(examples) | settled | dict(answers)).items():
        document.put(key, value)
    _group(document, members, shares)
    read_config(workspace.terms, [], document.text)
    make_folder(workspace.folder)
    if not workspace.register.exists():
        rows: dict[str, dict[str, str]] = {}
        for meter, member in members.items():
            row = rows.setdefault(member, {"name": ""})
            row["name"] = row["name"] or draft.holders[meter]
        sheet = RegisterSheet(workspace.register.name, EMPTY_REGISTER)
        replace_file(workspace.register, sheet.edited(rows))
    replace_file(workspace.terms, document.text)


def _group(
    document: TermsDocument, members: Mapping[str, str], shares: Mapping[str, float]
) -> None:
    """Turn the draft's member for each meter into members who have meters."""
    entries, places = document.tables["members"], defaultdict[str, list[int]](list)
    for place, entry in enumerate(entries):
        places[members[entry["id"]]].append(place)
    for member, (first, *others) in places.items():
        own = [entries[place] for place in (first, *others)]
        meters: list[Any] = []
        for entry in own:
            meter = {"id": entry["id"], "share": shares.get(entry["id"])}
            if others:
                meter |= {"from": entry.get("joined"), "until": entry.get("left")}
            meters.append(meter if sum(v is not None for v in meter.values()) > 1 else entry["id"])
        if meters != [member]:
            document.put(("members", first, "id"), member)
            document.put(("members", first, "meters"), meters)
        if others:
            for name, extreme in (("joined", min), ("left", max)):
                days = [entry.get(name) for entry in own]
                document.put(("members", first, name), extreme(days) if all(days) else None)
            for name in ("max_power_kw", "battery"):
                value = next((entry[name] for entry in own if name in entry), None)
                document.put(("members", first, name), value)
    for place in sorted((p for own in places.values() for p in own[1:]), reverse=True):
        document.put(("members", place), None)

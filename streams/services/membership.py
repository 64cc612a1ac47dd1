"""List the members with what their invoices lack, and keep their register."""

from collections.abc import Mapping
from dataclasses import dataclass

from settlement.model.config import Community
from settlement.model.sections.members import Member
from streams.inputs.register import faults_by_field
from streams.inputs.register_sheet import EMPTY_REGISTER, RegisterSheet, name_in
from streams.ledger.queries import rejected_records
from streams.services.editing import keep_copy
from streams.services.workspace import REGISTER_FILES, Workspace
from streams.system.files import make_folder, replace_file, unreadable


@dataclass(frozen=True)
class ListedMember:
    terms: Member
    name: str
    faults: dict[str, str]  # by the register's field


def open_register(workspace: Workspace) -> RegisterSheet:
    with unreadable(path := workspace.register):
        return RegisterSheet(path.name, path.read_bytes() if path.exists() else EMPTY_REGISTER)


def listed_members(config: Community, sheet: RegisterSheet) -> list[ListedMember]:
    listed = []
    for member in config.members:
        row = sheet.rows.get(member.id, {})
        name = name_in(row) or member.name or ""
        faults = {} if member.owners else faults_by_field(row, sheet.date_order)
        listed.append(ListedMember(member, name, faults))
    return listed


def meters_without_member(workspace: Workspace, config: Community) -> list[str]:
    """List the meters whose readings were rejected, and that no member has at any time."""
    if workspace.community() is None:
        return []
    with workspace.location.reading() as (database, community):
        records = rejected_records(database, community.id)
        meters = {r["meter"] for r in records if r["code"] == "unknown_meter" and r["meter"]}
    return sorted(meters - config.meter_ids())


def edit_register(workspace: Workspace, edits: Mapping[str, Mapping[str, str]]) -> None:
    content = open_register(workspace).edited(edits)
    make_folder(workspace.folder)
    replace_file(workspace.register, content)


def replace_register(workspace: Workspace, sheet: RegisterSheet) -> None:
    """Put a whole register in the place of the old one, of which a copy is kept."""
    paths = [workspace.folder / name for name in REGISTER_FILES]
    make_folder(workspace.folder)
    for path in paths:
        keep_copy(path)
    replace_file(paths.pop(sheet.is_workbook), sheet.content)
    paths[0].unlink(missing_ok=True)

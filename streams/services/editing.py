"""Change a workspace's terms, so that the file and the books stay together."""

from dataclasses import dataclass, replace
from pathlib import Path

from settlement.intake.edits import KeyChange, key_changes
from settlement.model.config import Community
from streams.errors import InputError, NotFoundError
from streams.inputs.config_file import read_config, toml_text
from streams.inputs.terms_document import TermsDocument, as_toml
from streams.invoicing.letterhead import logo_fault
from streams.ledger.invoices import stored_issuer
from streams.services import deliveries
from streams.services.backends import DeliveryOptions, backend_at
from streams.services.backups import LOGO_FILES
from streams.services.deliveries import RunReport
from streams.services.terms import compare
from streams.services.workspace import Workspace
from streams.system.files import make_folder, replace_file


@dataclass(frozen=True)
class TermsEdit:
    changes: list[KeyChange]
    report: RunReport | None = None  # there is none before the first import
    restates: bool = False


def open_terms(workspace: Workspace) -> tuple[TermsDocument, Community]:
    """Return the terms' text for editing, and what it says. A fault raises `InputError`."""
    config = read_config(workspace.terms, [], text := toml_text(workspace.terms, []))
    return TermsDocument(text), config


def unapplied_edits(workspace: Workspace, config: Community) -> list[KeyChange]:
    """List what the file says and the books do not."""
    if workspace.community() is None:
        return []
    return compare(backend_at(workspace.location), config, workspace.terms).changes


def change_terms(workspace: Workspace, text: str, options: DeliveryOptions) -> TermsEdit:
    """Make this text the terms, in the file and in the books, or else in neither.

    A dry run restates if the edit would otherwise stay pending, and says that it did.
    """
    path, location = workspace.terms, workspace.location
    config = read_config(path, [], text)
    if workspace.community() is None:
        try:
            changes = key_changes(read_config(path, []), config)
        except InputError:
            changes = []
        if not options.dry_run:
            write_terms(workspace, text)
        return TermsEdit(changes)
    if options.dry_run:
        report = deliveries.configure(location, config, options)  # type: ignore[arg-type]
        if report.result.not_applied and not options.restate:
            return change_terms(workspace, text, replace(options, restate=True))
    else:
        before = path.read_bytes()
        write_terms(workspace, text)
        try:
            report = deliveries.configure(location, path, options)
        except BaseException:
            replace_file(path, before)
            raise
    return TermsEdit(report.terms.changes if report.terms else [], report, options.restate)


def change_details(workspace: Workspace, document: TermsDocument, logo: bytes | None) -> None:
    """Write terms in which only `[invoicing]` differs, and a new logo if there is one."""
    name = LOGO_FILES[0 if (logo or b"").startswith(b"\x89PNG") else 1]
    if logo is not None:
        if cause := logo_fault(logo):
            raise InputError(cause, field="logo")
        document.put(("invoicing", "logo"), name)
    config = read_config(workspace.terms, [], document.text)
    if logo is not None:
        replace_file(workspace.folder / name, logo)
    write_terms(workspace, document.text)
    # A folder's ledger remembers the details for the command line. Other edits need a preview.
    if not workspace.is_sink and workspace.community() and not unapplied_edits(workspace, config):
        deliveries.configure(workspace.location, workspace.terms, DeliveryOptions())


def write_terms(workspace: Workspace, text: str) -> None:
    has_crlf = workspace.terms.exists() and b"\r\n" in workspace.terms.read_bytes()
    make_folder(workspace.folder)
    replace_file(workspace.terms, text.replace("\n", "\r\n") if has_crlf else text)


def write_terms_in_force(workspace: Workspace) -> None:
    """Write the terms from the books. A file that is there is kept under another name."""
    with workspace.location.reading() as (database, community):
        issuer = stored_issuer(database)
    standing = backend_at(workspace.location).standing_terms([community.id]).get(community.id)
    if not (standing and standing.configs):
        raise NotFoundError(f"the books have no terms of {community.id!r}")
    tables = standing.configs[-1].model_dump(mode="json", exclude_defaults=True)
    if issuer:
        tables["invoicing"] = issuer.model_dump(mode="json", exclude_defaults=True)
        logo = Path(issuer.logo).name
        tables["invoicing"]["logo"] = logo if (workspace.folder / logo).is_file() else None
    read_config(workspace.terms, [], text := as_toml(tables))
    keep_copy(workspace.terms)
    write_terms(workspace, text)


def keep_copy(path: Path) -> None:
    """Copy a file that is about to be replaced whole, to `NAME.before-1` and so on."""
    if path.exists():
        number = 1
        while (copy := path.with_name(f"{path.name}.before-{number}")).exists():
            number += 1
        replace_file(copy, path.read_bytes())

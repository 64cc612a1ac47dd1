"""Spell the services' messages for the console, which has fields and pages, and no options."""

import os
import re

from settlement.errors import OPTION
from streams.documents.language import N_, _, gettext
from streams.services.workspace import Workspace
from streams.web.console.rewording import reworded

_FIELDS = {
    "accept_estimates": N_("Invoice although hours are estimated or missing"),
    "accept_future": N_("Take readings from the future"),
    "account": N_("The account, as the statements name it"),
    "channel": N_("What the values are of"),
    "config": N_("Prices and terms"),
    "date": N_("Date"),
    "date_order": N_("Order of day and month"),
    "decimal": N_("Decimal mark"),
    "encoding": N_("Encoding"),
    "include": N_("Also take what waits"),
    "interval": N_("Minutes in a row"),
    "keep_terms": N_("Invoice as billed, although the terms have been edited since"),
    "leave_out": N_("Leave these members out"),
    "max_power": N_("Rating of the connection, in kW"),
    "member": N_("Member"),
    "members": N_("Members"),
    "meter": N_("Meter"),
    "next_number": N_("Next document's number"),
    "password_file": N_("Password of the mail server"),
    "period": N_("Period"),
    "prices": N_("Price files"),
    "reference": N_("Reference"),
    "restate": N_("Apply the terms to the past too"),
    "shares": N_("Provisional shared energy"),
    "since": N_("Begin with"),
    "stamps": N_("A row's time is its"),
    "timezone": N_("Time zone"),
    "undo": N_("Undo"),
    "unit": N_("Unit"),
    "values": N_("The values are"),
    "void": N_("Take back"),
}
_PAGES = {
    **dict.fromkeys(("run", "withdraw", "inspect"), N_("Readings")),
    **dict.fromkeys(("invoice",), N_("Invoices")),
    **dict.fromkeys(("send", "remind"), N_("E-mail")),
    **dict.fromkeys(("payments",), N_("Payments")),
    **dict.fromkeys(("reconcile", "assign", "export LEDGER unmatched"), N_("Bank statements")),
    **dict.fromkeys(("record", "charge", "export"), N_("Open items")),
    **dict.fromkeys(("configure",), N_("Prices and terms")),
    **dict.fromkeys(("recover", "verify"), N_("Backups")),
}
_COMMAND = re.compile(rf"(run )?`wattpool ({'|'.join(_PAGES)})`( again)?")
_STEPS = (
    *(N_("Reading"), N_("Filing the readings"), N_("Settling"), N_("Finishing")),
    *(N_("Rendering"), N_("Sending"), N_("Verifying")),
)


def spelled(message: str, workspace: Workspace) -> str:
    """Name fields and pages in place of options and commands, and leave the server's paths out."""
    message = re.sub(r" To list them: wattpool export .*", "", message)
    places = {str(workspace.folder), workspace.location.address}
    for place in sorted(places, key=len, reverse=True):
        message = message.replace(place + os.sep, "").replace(place, _("the ledger"))
    message = OPTION.sub(lambda m: f"“{gettext(_FIELDS.get(m[1], m[1]))}”", message)
    return reworded(_COMMAND.sub(_page, message))


def _page(command: re.Match[str]) -> str:
    page = f"“{gettext(_PAGES[command[2]])}”"
    return _("use %(page)s", page=page) if command[1] else page


def step_text(step: str) -> str:
    return gettext(step) if step in _STEPS else _("Working")

"""The first page: what needs doing now."""

from streams.services.agenda import agenda
from streams.web.console.routing import Page, Visit, page


@page("", needs_books=False)
def to_do(visit: Visit) -> Page:
    todos, listings = agenda(visit.workspace)
    return Page("home.html", todos=todos, listings=listings)

"""The year's files, and the tables that can be exported."""

from streams.documents.language import _
from streams.services.listings import Listings
from streams.services.year_end import write_year_end
from streams.web.console.routing import Done, Page, Visit, action, page


@page("year-end")
def year_end(visit: Visit) -> Page:
    listings = Listings(visit.workspace)
    today = listings.books.today
    years = {document.date.year for document in listings.documents} | {today.year}
    years |= {int(month[:4]) for month in listings.whole_months}
    written = {name.partition("/")[0] for name in listings.files("year-end")}
    return Page(
        "year-end.html",
        years=sorted(years, reverse=True),
        usual=today.year - 1,
        written=sorted(written, reverse=True),
    )


@action("write-year", on="year-end")
def write_year(visit: Visit) -> Done:
    workspace, year = visit.workspace, visit.form.required("year")
    parties = workspace.parties if workspace.register.exists() else None
    _files, warnings = write_year_end(workspace.location, year, parties)
    return Done(_("The files for %(year)s are ready.", year=year), "year-end", warnings=warnings)

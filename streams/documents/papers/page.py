"""Run the papers' experiments, and put them on one page."""

from collections.abc import Callable, Collection
from functools import partial

from settlement.model.clock import utc_text
from streams.documents.page import render
from streams.documents.papers import alonso_pedrero, chau, cremers, lee, yan
from streams.studies.papers.data import Data

# Those that may refuse the data come first, so that no refusal follows a long wait for the others.
PAPERS = {
    "alonso-pedrero": alonso_pedrero.section,
    "cremers": cremers.section,
    "chau": chau.section,
    "lee": lee.section,
    "yan": yan.section,
}


def papers_html(data: Data, papers: Collection[str], say: Callable[[str, str], None]) -> str:
    """Run the papers and render their page. `say` gets a paper's name and each new step."""
    sections = {name: of(data, partial(say, name)) for name, of in PAPERS.items() if name in papers}
    history = data.history
    return render(
        "papers.html",
        sections=dict(sorted(sections.items())),
        data=data,
        start=utc_text(history.clock.interval_start(history.intervals[0])),
    )

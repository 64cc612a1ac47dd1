"""The terminal and the pages add statements up alike."""

from streams.documents.page import report_html
from streams.ledger.database import reading, writing
from streams.ledger.queries import latest_statements
from streams.ledger.reports.totals import totals_of
from tests.release.stored import run
from tests.release.test_stored import FIRST, ledger_of


def test_only_statements_of_format_1_count_with_their_saving_before_fees(tmp_path):
    run(FIRST, "second.csv", ledger_of(FIRST, tmp_path))
    with writing(tmp_path) as database:  # as in a sink, which cannot work out what format 1 lacks
        database.execute("DELETE FROM inputs")
    with reading(tmp_path) as database:
        total, page = totals_of(latest_statements(database)), report_html(database, "stored")
    # March, of format 1, saved 0.44. April saved 0.24, or 0.15 after fees.
    assert (total.saving_micros, total.net_saving_micros) == (680_000, 590_000)
    assert total.due_micros is None
    assert 'id="saved">0.68<' in page and 'id="net">0.59<' in page

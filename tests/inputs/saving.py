"""Files as other programs save them."""

import io
import zipfile

import pandas as pd


def zipped(entries):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in entries.items():
            archive.writestr(name, content)
    return file.getvalue()


def workbook(sheets):
    """A spreadsheet has only local times. Each table stands below two blank rows."""
    file = io.BytesIO()
    with pd.ExcelWriter(file, engine="openpyxl") as book:
        for name, table in sheets.items():
            local = {c: table[c].dt.tz_localize(None) for c in table.select_dtypes("datetimetz")}
            table.assign(**local).to_excel(book, sheet_name=name, index=False, startrow=2)
    return file.getvalue()

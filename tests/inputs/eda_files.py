"""Write the report of Austria's EDA portal from given values."""

import csv
import io
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import openpyxl

VIENNA = ZoneInfo("Europe/Vienna")
CONSUMPTION = {
    "import": "Gesamtverbrauch lt. Messung (bei Teilnahme gem. Erzeugung) [KWH]",
    "import_part": "Verbrauch lt. Messung entsprechend dem Teilnahmefaktor je ZP und EC-ID [KWH]",
    "offered": "Anteil gemeinschaftliche Erzeugung [KWH]",
    "received": "Eigendeckung gemeinschaftliche Erzeugung [KWH]",
    "renewable": "Eigendeckung aus erneuerbarer Energie [KWH]",
}
GENERATION = {
    "export": "Gesamte gemeinschaftliche Erzeugung [KWH]",
    "export_part": "Erzeugung lt. Messung entsprechend dem Teilnahmefaktor und EC-ID [KWH]",
    "surplus": "Gesamt/Überschusserzeugung, Gemeinschaftsüberschuss [KWH]",
    "surplus_part": "Restüberschuss bei EG und je ZP [KWH]",
}


def eda_workbook(
    meters, first="2026-03-02T00:00", *, qualities=True, created=None, interval="QH", stamps=None
):
    """The bytes of a workbook with a row for each quarter-hour from `first`, on Vienna's clock.

    `meters` is such as `{"AT1": {"import": [0.5, (0.25, "L2"), None], "received": [...]}}`, in
    kWh. Its keys are those of CONSUMPTION and GENERATION, or labels; `{}` has no data.
    `created` dates the report, in UTC; it is now by default.
    """
    labels = CONSUMPTION | GENERATION
    series = [(m, *item) for m, own in meters.items() for item in own.items() or [(None, [])]]
    count = max(len(values) for _, _, values in series)
    start = datetime.fromisoformat(first).replace(tzinfo=VIENNA).astimezone(UTC)
    moments = ((start + timedelta(minutes=15 * n)).astimezone(VIENNA) for n in range(count))
    titles = ["MeteringpointID", "Name", "Energy direction", "Metering Interval", "Metercode"]
    columns = [[*titles, "Spaltensumme", *(stamps or (m.replace(tzinfo=None) for m in moments))]]
    totals = {}
    for meter, key, values in series:
        pairs = [value if isinstance(value, tuple) else (value, "L1") for value in values]
        kwh = [value for value, _ in pairs] + [None] * (count - len(pairs))
        direction = "GENERATION" if key in GENERATION else "CONSUMPTION"
        head = [meter, "Holder", direction, interval, labels.get(key, key)]
        columns.append([*head, sum(filter(None, kwh)), *kwh])
        if key:
            before = totals.get(key, [0] * count)
            totals[key] = [total + (value or 0) for total, value in zip(before, kwh, strict=True)]
        if key and qualities:
            columns.append(["MM", *[None] * 5, *(q if v is not None else None for v, q in pairs)])
    for key, kwh in totals.items():
        columns.append(["TOTAL", None, None, None, labels.get(key, key), sum(kwh), *kwh])
    book = openpyxl.Workbook()
    book.active.title = "Übersicht"
    book.active.append(["Gesamtdaten der Energiegemeinschaft"])
    sheet = book.create_sheet("Energiedaten")
    sheet.append(["Report"])
    for row in range(len(columns[0])):
        sheet.append([column[row] if row < len(column) else None for column in columns])
    if created:
        book.properties.created = datetime.fromisoformat(created)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def saved_as_csv(book, separator=";", mark=",", encoding="cp1252"):
    """Its sheet of values, as a spreadsheet saves it."""

    def text(cell):
        if isinstance(cell, datetime):
            return f"{cell:%d.%m.%Y %H:%M}"
        return str(cell).replace(".", mark) if isinstance(cell, float) else cell

    file, rows = io.StringIO(), openpyxl.load_workbook(io.BytesIO(book))["Energiedaten"].values
    csv.writer(file, delimiter=separator).writerows([*(map(text, row) for row in rows), ["", ""]])
    return file.getvalue().encode(encoding)

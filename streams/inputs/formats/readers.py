"""Choose a file's reader by its content."""

from collections.abc import Iterator

from streams.inputs.checks import FileChecks, FileFacts
from streams.inputs.formats import (
    consumption_record,
    datadis,
    dsmr,
    eda_workbook,
    eloverblik,
    green_button,
    mscons,
    nem12,
    sdat,
    simel,
)
from streams.inputs.formats.builder import FileBuilder
from streams.inputs.formats.tabular.layout import (
    Layout,
    as_registers,
    by_profile,
    is_own_header,
    own_layout,
)
from streams.inputs.formats.tabular.profile import (
    Profile,
    built_in_profiles,
    described_tables,
    read_profile,
)
from streams.inputs.formats.tabular.reader import MeterExpectations, TableReader
from streams.inputs.hints import Hints, TrackedHints
from streams.inputs.series.spans import MeterFile, Spans
from streams.inputs.series.spool import MeterNames
from streams.inputs.tables.sources import Source
from streams.inputs.tables.table import Table, is_markup, refuse_markup

_NOT_TABLES = (
    eda_workbook,
    consumption_record,
    sdat,
    mscons,
    datadis,
    eloverblik,
    nem12,
    green_button,
    dsmr,
)


def read_meter_file(
    source: Source,
    names: MeterNames,
    hints: Hints,
    expected: MeterExpectations,
    checks: FileChecks,
    *,
    forecasts: bool | None,
) -> MeterFile:
    """Read a meter file of any format. `forecasts` is True for forecasts, and None for either."""
    hints = TrackedHints(**vars(hints))
    # A profile describes tables, so it leaves JSON and XML to their readers.
    by_user = hints.stated("profile") and not is_markup(source)
    for reader in () if forecasts or by_user else _NOT_TABLES:
        if reader.recognises(source):
            file: MeterFile = reader.read(FileBuilder(source, names, hints))
            return checks.watch(FileFacts(source, file, hints))
    user_profiles = [read_profile(hints.profile)] if hints.profile else []
    profiles = [] if forecasts else user_profiles + built_in_profiles()

    def is_header(row: list[str]) -> bool:
        known = is_own_header(row) or any(not profile.lacks(row) for profile in profiles)
        return known or (not (forecasts or user_profiles) and simel.is_row(row))

    refuse_markup(
        source, f"meter, start, end,{' issued_at,' * bool(forecasts)} import_kwh and export_kwh"
    )
    tables = described_tables(source, is_header, hints, next(iter(user_profiles), None))
    if not forecasts and simel.recognises(source, tables[0]):
        file = simel.read(FileBuilder(source, names, hints), tables[0].header)
        return checks.watch(FileFacts(source, file, hints))
    layouts = [_layout(table, profiles, user_profiles, expected, forecasts) for table in tables]
    file = MeterFile(layouts[0].profile.format)
    facts = FileFacts(source, file, hints)
    if layouts[0].profile not in user_profiles:
        hints.asked.discard("profile")
    if layouts[0].profile not in built_in_profiles() and not layouts[0].has_registers:
        facts.may_be_registers, facts.ambiguous = True, layouts[0].is_ambiguous
        if hints.values == "registers":
            layouts = list(map(as_registers, layouts))

    def spans() -> Iterator[Spans]:
        for table, layout in zip(tables, layouts, strict=True):
            yield from TableReader(table, layout, names, expected, file).spans()

    file.spans = spans()
    return checks.watch(facts)


def _layout(
    table: Table,
    profiles: list[Profile],
    user_profiles: list[Profile],
    expected: MeterExpectations,
    forecasts: bool | None,
) -> Layout:
    for profile in profiles:
        if not profile.lacks(table.header):
            if profile.format == "enedis":  # registers and daily peaks may follow the curve
                table.end_before("Identifiant PRM", "Courbe de charge")
            return by_profile(table, profile)
    if user_profiles and not is_own_header(table.header):
        lacking = user_profiles[0].lacks(table.header)
        raise table.header_fault(
            f"the profile needs a column {lacking}, but finds {table.shown_header}"
        )
    if forecasts:  # first, as no profile would help
        table.require("issued_at")
    layout = own_layout(table, expected.meters)
    if forecasts is False and layout["issued_at"]:
        cause = "`issued_at` marks forecasts; pass the file with the option `forecasts`"
        raise table.header_fault(cause)
    return layout

"""Edit members' rows in a register, and leave its other rows and columns as they are."""

import csv
import io
from collections.abc import Mapping
from functools import partial

from streams.errors import InputError
from streams.inputs.draft import REGISTER_COLUMNS
from streams.inputs.register import (
    field_of,
    is_heading,
    register_lines,
    register_table,
    without_formulas,
)
from streams.inputs.register_cells import date_order_of, full_name
from streams.inputs.tables.sources import ALWAYS_ALLOWED_BYTES, Source
from streams.inputs.tables.text import LEGACY, detected_encoding, is_utf8

# Excel reads UTF-8 only after this mark.
EMPTY_REGISTER = f"\N{BOM}{','.join(REGISTER_COLUMNS)}\n".encode()
_Cells = dict[int, dict[int, str]]  # by line and column, both from 1


def name_in(row: Mapping[str, str]) -> str:
    return full_name(*(row.get(part, "") for part in ("first_name", "name", "infix", "last_name")))


class RegisterSheet:
    """A register's cells as they stand, whether or not they would do for an invoice."""

    def __init__(self, name: str, content: bytes) -> None:
        self.name, self.content = name, content
        self._table = register_table(
            Source(name, partial(io.BytesIO, content), ALWAYS_ALLOWED_BYTES)
        )
        self.fields = [field_of(heading) for heading in self._table.header]
        self.rows: dict[str, dict[str, str]] = {}
        self._lines: dict[str, int] = {}
        for line, texts in register_lines(self._table):
            if (first := self._lines.setdefault(texts["member"], line)) != line:
                raise InputError(f"{name}:{line}: line {first} is about the same member")
            self.rows[texts["member"]] = texts
        self.date_order = date_order_of(row.get("mandate_date", "") for row in self.rows.values())

    @property
    def is_workbook(self) -> bool:
        return self.content.startswith(b"PK\x03\x04")

    def edited(self, edits: Mapping[str, Mapping[str, str]]) -> bytes:
        """Return the file with these fields of these members. Rows and columns are added."""
        fields, cells, added = list(self.fields), _Cells(), list[dict[int, str]]()
        for member, texts in edits.items():
            fields += [name for name, text in texts.items() if text and name not in fields]
            named = dict(texts) if member in self._lines else {"member": member, **texts}
            row = {
                fields.index(f) + 1: without_formulas(t) for f, t in named.items() if f in fields
            }
            if member in self._lines:
                cells[self._lines[member]] = row
            else:
                added.append(row)
        headings = {n: str(f) for n, f in enumerate(fields, 1) if n > len(self.fields)}
        write = self._workbook if self.is_workbook else self._csv
        content = write(headings, cells, added)
        rows = RegisterSheet(self.name, content).rows
        for member, texts in edits.items():
            if member not in rows or any(rows[member].get(f, "") != t for f, t in texts.items()):
                raise InputError(f"{self.name}: the row of {member!r} would not be read as typed")
        return content

    def _csv(self, headings: dict[int, str], cells: _Cells, added: list[dict[int, str]]) -> bytes:
        encoding = detected_encoding(self.content) or ("utf-8" if is_utf8(self.content) else LEGACY)
        text, separator = self.content.decode(encoding, "surrogateescape"), self._table.separator
        if separator is None:
            raise InputError(f"{self.name}: only a CSV file or a workbook can be edited")
        ending, width = "\r\n" if "\r\n" in text else "\n", len(self.fields) + len(headings)

        def written(old: list[str], new: dict[int, str]) -> str:
            row = (new.get(n, cell) for n, cell in enumerate(old + [""] * (width - len(old)), 1))
            csv.writer(line := io.StringIO(), delimiter=separator or ",").writerow(row)
            return line.getvalue().removesuffix("\r\n") + ending

        lines = list(io.StringIO(text + ending * (text[-1] not in "\r\n"), newline=""))
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        parts, done, end = list[str](), 0, 0
        data, has_heading = set(self._lines.values()), False
        for old in reader:
            new, is_row = cells.get(done + 1, {}), done + 1 in data
            if not has_heading and is_heading(old):
                new, is_row, has_heading = headings, True, True
            is_edited = new or (is_row and headings)
            parts.append(written(old, new) if is_edited else "".join(lines[done : reader.line_num]))
            done, end = reader.line_num, len(parts) if is_row else end
        parts[end:end] = [written([], row) for row in added]  # before any footer
        try:
            return "".join(parts).encode(encoding, "surrogateescape")
        except UnicodeEncodeError:  # the old code page lacks a letter
            return "".join(parts).encode("utf-8-sig", "replace")

    def _workbook(
        self, headings: dict[int, str], cells: _Cells, added: list[dict[int, str]]
    ) -> bytes:
        import openpyxl

        book = openpyxl.load_workbook(io.BytesIO(self.content), rich_text=True)
        if any(c.data_type == "f" for s in book.worksheets for row in s.iter_rows() for c in row):
            # Saving would drop their results, which are what is read.
            raise InputError(f"{self.name}: has formulas; edit it in a spreadsheet, and upload it")
        sheet, top = next(
            (sheet, line)
            for sheet in book.worksheets
            for line, row in enumerate(sheet.iter_rows(values_only=True), 1)
            if is_heading([str(cell or "") for cell in row])
        )
        end = max(self._lines.values(), default=top) + 1
        if added:
            sheet.insert_rows(end, len(added))
        for line, row in ({top: headings} | cells | dict(enumerate(added, end))).items():
            for column, text in row.items():
                cell = sheet.cell(line, column)
                cell.value, cell.number_format = text or None, "@"
        book.save(file := io.BytesIO())
        return file.getvalue()

"""Append the stages' outputs to the ledger."""

import sqlite3
from itertools import repeat

import numpy as np
import orjson

from settlement.arrays import Ints
from settlement.model.blocks import Output
from settlement.model.outputs import BILL_FIGURES, Bills, Rejected, Statements, Structures

BILL_COLUMNS = (
    *("start_s", "member_number", "revision", "coalition", "method_number", "estimated"),
    *BILL_FIGURES,
)
_ROWS_PER_INSERT = 40  # within the 999 variables that older SQLite allows


class Writer:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        self._numbers: dict[tuple[str, str, str], int] = {}

    def write(self, output: Output) -> None:
        """Setpoints are not kept: they are of use only while their interval is ahead."""
        if isinstance(output, Bills):
            self._insert_bills(self._bill_rows(output))
        elif isinstance(output, Structures):
            self._database.executemany(
                "INSERT INTO formations VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", _formation_rows(output)
            )
        elif isinstance(output, Statements):
            self._database.executemany(
                "INSERT INTO statements VALUES (?, ?, ?, ?, ?)", _statement_rows(output)
            )
        elif isinstance(output, Rejected):
            self._database.executemany(
                "INSERT INTO rejected (id, record) VALUES (?, ?) ON CONFLICT DO NOTHING",
                ((record["id"], orjson.dumps(record).decode()) for record in output.records()),
            )

    def _bill_rows(self, bills: Bills) -> Ints:
        """As [row, BILL_COLUMNS]."""
        members = [self._number("members", bills.community, name) for name in bills.members]
        methods = [self._number("methods", bills.rule, name) for name in bills.methods]
        member, method = np.array(members)[bills.member], np.array(methods)[bills.method]
        keys = (bills.start_s, member, bills.revision, bills.coalition, method, bills.estimated)
        return np.column_stack([*keys, *bills.figures])

    def _number(self, table: str, first: str, second: str) -> int:
        if not self._numbers:
            for known in ("members", "methods"):
                for number, *names in self._database.execute(f"SELECT * FROM {known}"):
                    self._numbers[known, names[0], names[1]] = number
        if (table, first, second) not in self._numbers:
            insert = f"INSERT INTO {table} VALUES (NULL, ?, ?)"
            added = self._database.execute(insert, (first, second))
            self._numbers[table, first, second] = added.lastrowid or 0
        return self._numbers[table, first, second]

    def _insert_bills(self, rows: Ints) -> None:
        whole = len(rows) - len(rows) % _ROWS_PER_INSERT
        columns = ",".join(BILL_COLUMNS)
        one = f"({','.join('?' * len(BILL_COLUMNS))})"
        for part, count in ((rows[:whole], _ROWS_PER_INSERT), (rows[whole:], 1)):
            insert = f"INSERT INTO bills ({columns}) VALUES {','.join([one] * count)}"
            values = part.reshape(-1, count * len(BILL_COLUMNS))
            self._database.executemany(insert, map(np.ndarray.tolist, values))


def _formation_rows(structures: Structures) -> list[tuple[object, ...]]:
    return list(
        zip(
            repeat(structures.community),
            structures.start_s.tolist(),
            structures.revision.tolist(),
            repeat(structures.method),
            structures.expected_saving_micros.tolist(),
            structures.upper_bound_micros.tolist(),
            structures.optimal.tolist(),
            *structures.anarchy.T.tolist(),  # SQLite stores NaN as NULL
            strict=False,
        )
    )


def _statement_rows(statements: Statements) -> list[tuple[object, ...]]:
    return [
        (s.community, s.period, s.member, s.revision, s.model_dump_json())
        for s in statements.statements
    ]

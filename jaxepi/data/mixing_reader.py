"""A mixing matrix from a table."""

import numpy as np
import pandas as pd

from jaxepi.core.errors import InputError
from jaxepi.data.names import simplify
from jaxepi.data.receipts import note_read
from jaxepi.data.tables import Source, read_table


def read_mixing(
    source: Source, *, encoding: str | None = None, sheet: str | None = None, decimal: str | None = None
) -> pd.DataFrame:
    """Read a square table: groups across the header, and the same groups down the first column.

    The cell in row k and column j weighs group j's prevalence in the hazard on group k.
    """
    table = read_table(source, encoding=encoding, sheet=sheet, decimal=decimal, header="first_full_row")
    names, *columns = table.columns
    matrix = pd.DataFrame({column: table.numbers(column) for column in columns}, index=list(table.frame[names]))
    for row, column in np.argwhere(~(matrix.to_numpy(float) >= 0)):
        raise InputError(
            f"{table.place(table.frame.index[row])}, column {columns[column]!r}: expected a number of 0 or more."
        )
    for name in matrix.index[matrix.index.duplicated()]:
        raise InputError(f"{table.name} has two rows for {name!r}.")
    note_read(table.name, columns, len(matrix))
    rows = {simplify(name): name for name in matrix.index}
    return matrix.rename(columns=lambda name: name if name in matrix.index else rows.get(simplify(name), name))

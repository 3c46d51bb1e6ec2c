"""A file of parameter values: a column for each parameter, and a row for each point."""

import numpy as np
import pandas as pd

from .._errors import DataError, unknown
from .._files import PathLike
from .._model.model import Model
from .tables.numbers import read_numbers
from .tables.table import read_table
from .tables.words import fold, quote, text


def read_samples(
    path: PathLike, model: Model, *, decimal: str | None = None, encoding: str | None = None, sheet: str | None = None
) -> pd.DataFrame:
    """The table under the model's own names, with `attrs["notes"]` on what was skipped."""
    known = list(dict.fromkeys([*model.parameters, *model._values()]))
    table = read_table(path, known, encoding=encoding, sheet=sheet)
    if not table.rows:
        raise DataError(f"{path} has no rows of values under its header. Check the file.")
    rows, columns = [row.number for row in table.rows], {}
    for index, heading in enumerate(map(text, table.header)):
        cells = table.column(index)
        # pandas and R write the rows' numbers first, under no heading.
        if not heading and (index == 0 or all(cell == "" for cell in cells)):
            continue
        name = _parameter(table.names[index], known, table.encoding_hint)
        if name in columns:
            raise DataError(f"Several columns are called {quote(name)}. Keep one for each parameter.")
        columns[name] = read_numbers(table, cells, rows, name, decimal=decimal)
        if (missing := np.isnan(columns[name])).any():
            raise DataError(f"Row {rows[missing.argmax()]} has no value for {quote(name)}. Fill it in, or delete it.")
    frame = pd.DataFrame(columns)
    frame.attrs["notes"] = tuple(table.notes)
    return frame


def _parameter(heading: str, known: list[str], hint: str) -> str:
    """The parameter of this name; in another letter case, if only one fits."""
    for form in (text, fold):
        if len(matches := [name for name in known if form(name) == form(heading)]) == 1:
            return matches[0]
    raise DataError(f"Every column must be a parameter. {unknown('parameter', heading, known)}{hint}")

"""The two readers."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterable
from numbers import Integral

import pandas as pd

from pyomo_stepcvx._model.errors import ModelWarning
from pyomo_stepcvx.tables._cells import OTHER_MARK, is_missing, mostly_numeric
from pyomo_stepcvx.tables._columns import decimal_mark, to_labels, to_numbers
from pyomo_stepcvx.tables._layout import LABEL_NAMES, find_table
from pyomo_stepcvx.tables._rows import split_rows
from pyomo_stepcvx.tables._source import Source, first_lines, read_text

_Columns = str | int | Iterable[str | int]


def read_table(
    path: str | os.PathLike[str],
    *,
    ignore: _Columns = (),
    numeric: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | bool | None = None,
) -> pd.DataFrame:
    """Read a CSV file, and drop its incomplete rows with a `ModelWarning`.

    Args:
        path: The file.
        ignore: Columns to leave out, by name (in any case) or position (from 0). Their cells
            are never checked, and gaps in them drop no row.
        numeric: Refuse columns of text. Otherwise a column is numeric when at least half of its
            values are numbers.
        encoding: The encoding of a file that has no byte-order mark. Detected by default, as
            are the next three.
        delimiter: One character, `"tab"`, or `"space"` for any run of blanks.
        decimal: `"."` or `","`. The other one then groups thousands.
        header: The line of the column names, counting from 1; True for the first row; False
            for none, which names the columns x1, x2 and so on.

    Returns:
        Numeric columns as floats (5% is 0.05) and the others as stripped text, with rows
        numbered from 0.

    Raises:
        ModelError: The file cannot be read, or could be read in two ways.
    """
    source = Source(path)
    cells, delimiter = _read_cells(source, encoding, delimiter, decimal, header)
    cells = _select(source, cells, _positions(source, cells, ignore, "ignore"))
    names = [name for name, column in cells.items() if numeric or mostly_numeric(column)]
    if not names:
        raise source.error("no column holds numbers. Check the options delimiter and ignore.")
    mark = decimal or decimal_mark(source, cells[names], delimiter)
    table = pd.DataFrame(
        {
            name: to_numbers(source, column, mark) if name in names else column.astype(str)
            for name, column in cells.items()
        }
    )
    table = table[_complete_rows(source, cells)]
    _give_warnings(source)
    return table.reset_index(drop=True)


def read_labelled(
    path: str | os.PathLike[str],
    label: str | int | None = None,
    *,
    ignore: _Columns = (),
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | bool | None = None,
) -> tuple[pd.DataFrame, pd.Series]:
    """Read numeric features and a column of class labels. The keywords are `read_table`'s.

    Labels that differ only in case, spaces or a final full stop, or as 1 and 1.0, are one class.

    Args:
        path: The file.
        label: The labels' column, by name (in any case) or position (from 0). By default it is
            the one called label, class or target, or else the last that is not ignored.

    Returns:
        The features as floats, and the labels: numbers if all of them are, or else each class
        in its commonest spelling.

    Raises:
        ModelError: The file cannot be read, or could be read in two ways.
    """
    source = Source(path)
    cells, delimiter = _read_cells(source, encoding, delimiter, decimal, header)
    ignored = _positions(source, cells, ignore, "ignore")
    position = _label_position(source, cells, label, ignored)
    name = cells.columns[position]
    cells = _select(source, cells, ignored)
    if name not in cells:
        raise source.error(f"the labels' column {name or position!r} is ignored. Choose another.")
    features = cells.drop(columns=name)
    if features.columns.empty:
        raise source.error(
            "no column is left for features. Check the options delimiter and ignore."
        )
    mark = decimal or decimal_mark(source, features, delimiter)
    X = pd.DataFrame({key: to_numbers(source, column, mark) for key, column in features.items()})
    complete = _complete_rows(source, cells)
    y = to_labels(source, cells.loc[complete, name], mark)
    _give_warnings(source)
    return X[complete].reset_index(drop=True), y.reset_index(drop=True)


def _read_cells(
    source: Source,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    header: int | bool | None,
) -> tuple[pd.DataFrame, str]:
    if decimal is not None and decimal not in OTHER_MARK:
        raise source.error(f"the option decimal must be '.' or ',', not {decimal!r}.")
    rows, delimiter = split_rows(source, read_text(source, encoding), delimiter, decimal)
    return find_table(source, rows, header), delimiter


def _positions(source: Source, cells: pd.DataFrame, columns: _Columns, option: str) -> set[int]:
    names = list(cells.columns)
    found: set[int] = set()
    if isinstance(columns, str) or not isinstance(columns, Iterable):
        columns = [columns]
    for column in columns:
        text = " ".join(str(column).split())
        matches = [] if isinstance(column, Integral) else _named(names, text)
        # A command line gives positions as text.
        if not matches and re.fullmatch(r"-?\d+", text) and -len(names) <= int(text) < len(names):
            matches = [int(text) % len(names)]
        if not matches:
            raise source.error(
                f"the option {option} asks for column {column!r}, but the columns are "
                f"{', '.join(map(repr, names))}. Give a name, or a position from 0."
            )
        found.update(matches)
    return found


def _named(names: list[str], wanted: str) -> list[int]:
    exact = [j for j, name in enumerate(names) if name == wanted]
    return exact or [j for j, name in enumerate(names) if name.casefold() == wanted.casefold()]


def _label_position(
    source: Source, cells: pd.DataFrame, label: str | int | None, ignored: set[int]
) -> int:
    if label is None:
        kept = [j for j in range(cells.shape[1]) if j not in ignored]
        found = [j for j in kept if cells.columns[j].casefold() in LABEL_NAMES]
        found = found or [max(kept, default=0)]
    else:
        found = sorted(_positions(source, cells, label, "label"))
    if len(found) > 1:
        choices = " or ".join(f"{cells.columns[j]!r} (position {j})" for j in found)
        raise source.error(f"the labels could be in {choices}. Set the option label to one.")
    return found[0]


def _select(source: Source, cells: pd.DataFrame, ignored: set[int]) -> pd.DataFrame:
    """The columns to read, each with a name of its own."""
    kept = [j for j in range(cells.shape[1]) if j not in ignored]
    # pandas and R save row numbers thus. As a feature they would give away sorted labels.
    if 0 in kept and cells.columns[0] in ("", "Unnamed: 0") and cells.iloc[:, 0].is_unique:
        source.warn("left out the first column, which has no name and seems to name the rows.")
        kept.remove(0)
    seen = set()
    for j in kept:
        name = cells.columns[j]
        if not name or name in seen:
            fault = f"repeats the name {name!r}" if name else "has values but no name"
            raise source.error(
                f"the column at position {j} (from 0) {fault}. Give it a name of its own, or "
                "list that position in the option ignore."
            )
        seen.add(name)
    return cells.iloc[:, kept]


def _complete_rows(source: Source, cells: pd.DataFrame) -> pd.Series:
    missing = cells.map(is_missing)
    incomplete = missing.any(axis=1)
    if incomplete.any():
        gaps = missing.sum()
        worst = f"{gaps.idxmax()!r} lacks {gaps.max()}"
        if incomplete.all():
            raise source.error(
                f"all {len(cells)} rows have missing values, and column {worst}. "
                "Fill it in, or list it in the option ignore."
            )
        lines = list(cells.index[incomplete])
        source.warn(
            f"dropped {len(lines)} of {len(cells)} rows for missing values "
            f"({first_lines(lines)}). Column {worst}."
        )
    return ~incomplete


def _give_warnings(source: Source) -> None:
    for message in source.warnings:
        warnings.warn(message, ModelWarning, stacklevel=3)

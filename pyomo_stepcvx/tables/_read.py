"""The two readers."""

import os
import re
import warnings
from collections.abc import Iterable
from numbers import Integral

import pandas as pd

from pyomo_stepcvx._model.errors import ModelWarning
from pyomo_stepcvx.tables._cells import is_number
from pyomo_stepcvx.tables._columns import (
    decimal_mark,
    holds_categories,
    holds_codes,
    holds_numbers,
    mixed_word,
    to_indicators,
    to_labels,
    to_numbers,
)
from pyomo_stepcvx.tables._formats import read_cells
from pyomo_stepcvx.tables._layout import LABEL_NAMES
from pyomo_stepcvx.tables._source import Source, first_lines

_Columns = str | int | Iterable[str | int]

_ENCODE = "Encode the column with the option categorical"


def read_table(
    path: str | os.PathLike[str],
    *,
    ignore: _Columns = (),
    numeric: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | bool | None = None,
    sheet: str | int | None = None,
    categorical: bool | _Columns = False,
    keep_incomplete: bool = False,
    merge_spellings: bool = True,
) -> pd.DataFrame:
    """Read a delimited text file, a workbook, or an ARFF or LIBSVM file, known by its content.

    Args:
        path: The file.
        ignore: Columns to leave out, by name (in any case) or position (from 0). Their cells
            are never checked, and gaps in them drop no row.
        numeric: Read True and False as 1 and 0, and refuse columns of other text. Otherwise a
            column is numeric when at least half of its values are numbers.
        encoding: The encoding of a file that has no byte-order mark. Detected by default, as
            are the next three.
        delimiter: One character, `"tab"`, or `"space"` for any run of blanks.
        decimal: `"."` or `","`. The other one then groups thousands.
        header: The line of the column names, counting from 1; True for the first row; False
            for none, which names the columns x1, x2 and so on.
        sheet: A workbook's sheet, by name or position (from 0). By default the largest.
        categorical: Columns to replace by one column of 0 and 1 for each of their values, called
            `name=value`. True stands for every column of text, and ARFF's nominal attributes.
        keep_incomplete: Keep the rows with missing values, as NaN. By default they are dropped
            with a `ModelWarning`.
        merge_spellings: Take categories and labels that differ only in case, spaces or a final
            full stop to be the same. A difference in case gives a `ModelWarning`.

    Returns:
        Numeric columns as floats (5% is 0.05) and the others as stripped text, with rows
        numbered from 0.

    Raises:
        ModelError: The file cannot be read, or could be read in two ways.
    """
    source = Source(path, encoding, delimiter, decimal, header, sheet)
    cells, mark = read_cells(source)
    encoded = _categorical(source, cells, categorical)
    cells = _select(source, cells, _positions(source, cells, ignore, "ignore"))
    text = [c for c in cells if c not in encoded and not (numeric or _is_numeric(source, cells[c]))]
    if len(text) == cells.shape[1]:
        raise source.error("no column holds numbers. Check the options delimiter and ignore.")
    _warn_of_guesses(source, cells, encoded, categorical)
    table, _ = _convert(source, cells, mark, encoded, text, merge_spellings, _ENCODE)
    if not keep_incomplete:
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
    sheet: str | int | None = None,
    categorical: bool | _Columns = False,
    keep_incomplete: bool = False,
    merge_spellings: bool = True,
) -> tuple[pd.DataFrame, pd.Series]:
    """Read numeric features and a column of class labels. The keywords are `read_table`'s.

    True and False are read as 1 and 0 in the features. A row with no label is always dropped.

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
    source = Source(path, encoding, delimiter, decimal, header, sheet)
    cells, mark = read_cells(source)
    encoded = _categorical(source, cells, categorical)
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
    advice = _ENCODE
    if label is None and name.casefold() not in LABEL_NAMES:
        advice = (
            f"The labels were taken from the last column, {name!r}: if they are in this one, set "
            f"the option label to it. Otherwise {advice.lower()}"
        )
    _warn_of_guesses(source, features, encoded, categorical)
    X, mark = _convert(source, features, mark, encoded, [], merge_spellings, advice)
    complete = _complete_rows(source, cells[[name]] if keep_incomplete else cells)
    y = to_labels(source, cells.loc[complete, name], mark, merge_spellings)
    _give_warnings(source)
    return X[complete].reset_index(drop=True), y.reset_index(drop=True)


def _is_numeric(source: Source, column: pd.Series) -> bool:
    is_nominal = str(column.name) in source.nominal
    return holds_numbers(column) and not (
        is_nominal and not all(map(is_number, column.dropna().unique()))
    )


def _warn_of_guesses(
    source: Source, cells: pd.DataFrame, encoded: set[str], categorical: bool | _Columns
) -> None:
    """Columns that could be numbers or categories. Naming the categorical ones settles it."""
    for name, column in cells.items():
        if categorical is True and name in encoded and (word := mixed_word(source, column)):
            source.warn(
                f"took column {name!r} for categories, since it has few values and {word!r} among "
                "its numbers. If that marks a missing number, leave those cells empty; or list "
                "the columns in the option categorical."
            )
    codes = [repr(name) for name, column in cells.items() if holds_codes(source, column)]
    if categorical is False and codes:
        source.warn(
            f"read {len(codes)} nominal attribute(s) as numbers, such as {codes[0]}. If their "
            "values are only codes, set the option categorical to True; if not, to []."
        )


def _convert(
    source: Source,
    cells: pd.DataFrame,
    parsed_with: str | None,
    encoded: set[str],
    text: list[str],
    merge: bool,
    if_text: str,
) -> tuple[pd.DataFrame, str]:
    """The columns as numbers, but for those that stay `text`; and the decimal mark."""
    numbers = [name for name in cells if name not in encoded and name not in text]
    mark = source.decimal or decimal_mark(source, cells[numbers], parsed_with)
    parts = []
    for name, column in cells.items():
        if name in encoded:
            parts.append(to_indicators(source, column, mark, merge))
        elif name in text:
            parts.append(column.astype(str).where(column.notna()))
        else:
            parts.append(to_numbers(source, column, mark, if_text))
    return pd.concat(parts, axis=1), mark


def _categorical(source: Source, cells: pd.DataFrame, columns: bool | _Columns) -> set[str]:
    if not isinstance(columns, bool):
        return {cells.columns[j] for j in _positions(source, cells, columns, "categorical")}
    return {name for name, column in cells.items() if columns and holds_categories(source, column)}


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
                "list that position in the option ignore. If the first row is data, set the option "
                "header to False."
            )
        seen.add(name)
    return cells.iloc[:, kept]


def _complete_rows(source: Source, cells: pd.DataFrame) -> pd.Series:
    missing = cells.isna()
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
            f"({first_lines(lines)}). Column {worst}. See the option keep_incomplete."
        )
    return ~incomplete


def _give_warnings(source: Source) -> None:
    for message in source.warnings:
        warnings.warn(message, ModelWarning, stacklevel=3)

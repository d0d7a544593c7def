"""From columns of text, indexed by line number, to numbers and class labels."""

from __future__ import annotations

import math
import unicodedata
from collections import Counter

import pandas as pd

from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx.tables._cells import (
    OTHER_MARK,
    is_infinite,
    is_missing,
    is_percentage,
    mostly_numeric,
    number,
)
from pyomo_stepcvx.tables._source import Source, first_lines

_Place = tuple[pd.Series, str]  # A column and the text of one of its cells.


def decimal_mark(source: Source, table: pd.DataFrame, delimiter: str) -> str:
    """The one decimal mark that all of the table's numbers agree on."""
    proof: dict[str, _Place] = {}
    doubt: dict[str, _Place] = {}
    grouped: set[str] = set()
    for _, column in table.items():
        for cell in column.unique():
            marks = [mark for mark in OTHER_MARK if mark in cell]
            if not marks:
                continue
            fitting = [mark for mark in OTHER_MARK if number(cell, mark) is not None]
            if len(fitting) == 2:
                doubt.setdefault(marks[0], (column, cell))
            elif fitting:
                proof.setdefault(fitting[0], (column, cell))
                grouped.update(set(marks) - set(fitting))

    if len(proof) == 2:
        column, cell = proof["."]
        raise _cell_error(
            source,
            *proof[","],
            f"has a decimal comma, but {cell!r} (line {_line(column, cell)}, column "
            f"{column.name!r}) has a decimal point. Write all numbers in one way.",
        )
    # Programs that write decimal commas do not part cells by commas.
    mark = next(iter(proof), "." if delimiter == "," else None)
    for doubtful, place in doubt.items():
        # A wrong guess is out by a factor of 1000, so thousands need a clear case in the file.
        if doubtful != mark and doubtful not in grouped:
            raise _cell_error(
                source,
                *place,
                f"could have a decimal mark or a thousands mark. Set the option decimal to "
                f"{doubtful!r} for the first, or to {OTHER_MARK[doubtful]!r} for the second.",
            )
    return mark or "."


def to_numbers(source: Source, column: pd.Series, mark: str) -> pd.Series:
    """The column as floats, with NaN for missing cells."""
    values = {}
    for cell in column.unique():
        if is_missing(cell):
            continue
        value = number(cell, mark)
        if is_infinite(cell) or (value is not None and math.isinf(value)):
            raise _cell_error(source, column, cell, "is infinite. Correct it, or leave it empty.")
        if value is None:
            raise _cell_error(source, column, cell, _why_no_number(column, cell, mark))
        values[cell] = value
    bare = [cell for cell, value in values.items() if value and not is_percentage(cell)]
    if bare and any(map(is_percentage, values)):
        raise _cell_error(
            source, column, bare[0], "stands among percentages. Put % on all of them, or on none."
        )
    return column.map(values).astype(float)


def to_labels(source: Source, column: pd.Series, mark: str) -> pd.Series:
    """One value for each class: a number if all labels are, else its commonest spelling."""
    counts = Counter(column)
    keys = {cell: _class_of(cell, mark) for cell in counts}
    if all(isinstance(key, float) for key in keys.values()):
        labels = column.map(keys).astype(float)
        if (labels % 1 == 0).all() and labels.abs().max() <= 2**53:
            labels = labels.astype("int64")
    else:
        spelling: dict[float | str, str] = {}
        for cell, _ in counts.most_common():
            spelling.setdefault(keys[cell], " ".join(cell.split()))
        labels = column.map({cell: spelling[key] for cell, key in keys.items()}).astype(str)
    lonely = column[~labels.duplicated(keep=False)]
    if len(lonely):
        source.warn(
            f"{len(lonely)} label(s) in column {column.name!r} occur only once, such as "
            f"{lonely.iloc[0]!r} ({first_lines(list(lonely.index))}). Check their spelling, or "
            "set the option label to another column."
        )
    return labels


def _class_of(cell: str, mark: str) -> float | str:
    for candidate in (mark, OTHER_MARK[mark]):
        value = number(cell, candidate)
        if value is not None:
            return value
    return "".join(unicodedata.normalize("NFKC", cell).casefold().split()).rstrip(".")


def _why_no_number(column: pd.Series, cell: str, mark: str) -> str:
    if number(cell, OTHER_MARK[mark]) is not None:
        return f"is not a number when the decimal mark is {mark!r}. Check the option decimal."
    if not mostly_numeric(column):
        return "is not a number. Code the column as numbers, or list it in the option ignore."
    advice = "is not a number. Write a plain one such as -1.5, or leave the cell empty."
    if _line(column, cell) == column.index[0]:
        advice += " If this line names the columns, set the option header to its number."
    return advice


def _line(column: pd.Series, cell: str) -> int:
    return int((column == cell).idxmax())


def _cell_error(source: Source, column: pd.Series, cell: str, complaint: str) -> ModelError:
    return source.error(f"{cell!r} {complaint}", _line(column, cell), column.name)

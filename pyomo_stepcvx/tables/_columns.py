"""From columns of cells, indexed by line number, to numbers, categories and class labels."""

import math
import unicodedata

import numpy as np
import pandas as pd

from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx.tables._cells import (
    OTHER_MARK,
    TRUTH_VALUES,
    is_band,
    is_infinite,
    is_number,
    is_percentage,
    is_text,
    marks_that_fit,
    mostly_numeric,
    number,
)
from pyomo_stepcvx.tables._rows import SAMPLE_ROWS
from pyomo_stepcvx.tables._source import Source, first_lines

# Numbers beside words are categories if the column has at most this many values, in this many
# times as many rows.
_FEW_VALUES, _REPEATS = 10, 3


def holds_numbers(column: pd.Series) -> bool:
    """Whether half or more of the column's values, in an even sample, are numbers."""
    cells = column.dropna()
    return column.dtype == float or mostly_numeric(cells.iloc[:: 1 + len(cells) // SAMPLE_ROWS])


def holds_truth_values(column: pd.Series) -> bool:
    return column.dtype != float and all(
        c.lower() in TRUTH_VALUES for c in column.dropna().unique()
    )


def holds_categories(source: Source, column: pd.Series) -> bool:
    """Whether `categorical=True` encodes it."""
    if column.dtype == float or holds_truth_values(column):
        return False
    if not holds_numbers(column) or holds_codes(source, column):
        return True
    counts = column.value_counts()
    words = counts[[not is_number(cell) for cell in counts.index]]
    if words.empty or str(column.name) in source.nominal:
        return not words.empty
    # $5 and (5) are measurements, and a word that occurs once is a slip among numbers.
    if not all(is_band(cell) or is_text(cell) for cell in words.index):
        return False
    if 2 * words.sum() > counts.sum():
        return True
    return bool(words.min() > 1 and len(counts) <= min(_FEW_VALUES, counts.sum() / _REPEATS))


def holds_codes(source: Source, column: pd.Series) -> bool:
    """Whether the file declares categories that would pass for a scale. Any two are one."""
    values = source.nominal.get(str(column.name), ())
    return len(values) > 2 and all(map(is_number, values))


def mixed_word(source: Source, column: pd.Series) -> str | None:
    """A word in a column that is mostly numbers, unless the file declares it to be categories."""
    if column.dtype == float or str(column.name) in source.nominal:
        return None
    counts = column.value_counts()
    words = counts[[not is_number(cell) for cell in counts.index]]
    return str(words.index[0]) if 0 < 2 * words.sum() <= counts.sum() else None


def decimal_mark(source: Source, table: pd.DataFrame, parsed_with: str | None) -> str:
    """The one decimal mark that all of the table's numbers agree on."""
    proof: dict[str, tuple[pd.Series, str]] = {}
    doubt: dict[str, tuple[pd.Series, str]] = {}
    grouped: set[str] = set()
    if (table.dtypes == "float64").all():
        return parsed_with or "."
    for _, column in table.items():
        if column.dtype == float:
            fraction = column[column % 1 > 0][:1].astype(str).str.replace(".", parsed_with or ".")
            if parsed_with and len(fraction):
                proof.setdefault(parsed_with, (fraction, fraction.iloc[0]))
            continue
        for cell in column.dropna().unique():
            if len(fitting := marks_that_fit(cell)) == 2:
                doubt.setdefault("." if "." in cell else ",", (column, cell))
            elif fitting:
                proof.setdefault(fitting, (column, cell))
                grouped.update(set(cell) & {OTHER_MARK[fitting]})

    if len(proof) == 2:
        column, cell = proof["."]
        raise _cell_error(
            source,
            *proof[","],
            f"has a decimal comma, but {cell!r} (line {_line(column, cell)}, column "
            f"{column.name!r}) has a decimal point. Write all numbers in one way.",
        )
    mark = next(iter(proof), parsed_with)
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


def to_numbers(source: Source, column: pd.Series, mark: str, if_text: str) -> pd.Series:
    """The column as floats. `if_text` is the advice for a column that holds mostly text."""
    if column.dtype == float:
        if np.isinf(column).any():
            raise source.error("a value is infinite.", np.isinf(column).idxmax(), column.name)
        return column
    if holds_truth_values(column):
        return column.map(lambda cell: TRUTH_VALUES.get(str(cell).lower())).astype(float)
    values = {}
    for cell in column.dropna().unique():
        value = number(cell, mark)
        if is_infinite(cell) or (value is not None and math.isinf(value)):
            raise _cell_error(source, column, cell, "is infinite. Correct it, or leave it empty.")
        if value is None:
            raise _cell_error(source, column, cell, _why_no_number(column, cell, mark, if_text))
        values[cell] = value
    bare = [cell for cell, value in values.items() if value and not is_percentage(cell)]
    if bare and any(map(is_percentage, values)):
        raise _cell_error(
            source, column, bare[0], "stands among percentages. Put % on all of them, or on none."
        )
    return column.map(values).astype(float)


def to_indicators(source: Source, column: pd.Series, mark: str, merge: bool) -> pd.DataFrame:
    """A column of 0 and 1, called `name=value`, for each value of a categorical column."""
    values = _one_spelling(source, column.dropna(), mark, merge)
    if (count := values.nunique()) > max(len(values) / 2, 20):
        raise source.error(
            f"column {column.name!r} has {count} different values in {len(values)} rows, so it "
            "seems to hold names or measurements, not categories. List it in the option ignore."
        )
    return pd.get_dummies(values, column.name, "=", dtype=float).reindex(column.index)


def to_labels(source: Source, column: pd.Series, mark: str, merge: bool) -> pd.Series:
    labels = _one_spelling(source, column, mark, merge)
    lonely = labels[~labels.duplicated(keep=False)]
    if len(lonely):
        source.warn(
            f"{len(lonely)} label(s) in column {column.name!r} occur only once, such as "
            f"{str(lonely.iloc[0])!r} ({first_lines(list(lonely.index))}). Check their spelling, "
            "or set the option label to another column."
        )
    return labels


def _one_spelling(source: Source, column: pd.Series, mark: str, merge: bool) -> pd.Series:
    """One value for each class: a number if all of them are, else its commonest spelling."""
    cells = column.value_counts(sort=False).sort_values(ascending=False, kind="stable").index
    keys = {cell: cell if column.dtype == float else _class_of(cell, mark) for cell in cells}
    if all(isinstance(key, float) for key in keys.values()):
        values = column.map(keys).astype(float)
        whole = (values % 1 == 0).all() and values.abs().max() <= 2**53
        return values.astype("int64") if whole else values
    if not merge:
        return column.astype(str)
    spellings: dict[float | str, list[str]] = {}
    for cell, key in keys.items():
        spellings.setdefault(key, []).append(" ".join(cell.split()))
    for group in spellings.values():
        if (
            len(
                {
                    cell.replace(" ", "").rstrip(".")
                    for cell in group
                    if cell.lower() != cell.upper()
                }
            )
            > 1
        ):
            source.warn(
                f"took {', '.join(map(repr, group))} in column {column.name!r} for one class, "
                f"{group[0]!r}. If case matters there, set the option merge_spellings to False."
            )
    return column.map({cell: spellings[key][0] for cell, key in keys.items()}).astype(str)


def _class_of(cell: str, mark: str) -> float | str:
    for candidate in (mark, OTHER_MARK[mark]):
        value = number(cell, candidate)
        if value is not None:
            return value
    return "".join(unicodedata.normalize("NFKC", cell).casefold().split()).rstrip(".")


def _why_no_number(column: pd.Series, cell: str, mark: str, if_text: str) -> str:
    if number(cell, OTHER_MARK[mark]) is not None:
        return f"is not a number when the decimal mark is {mark!r}. Check the option decimal."
    if not holds_numbers(column):
        return f"is not a number. {if_text}, or list it in the option ignore."
    advice = "is not a number. Write a plain one such as -1.5, or leave the cell empty."
    if is_band(cell) or (column == cell).sum() > 1:
        advice += " If the column holds categories, name it in the option categorical."
    if _line(column, cell) == column.index[0]:
        advice += " If this line names the columns, set the option header to its number."
    return advice


def _line(column: pd.Series, cell: str) -> int:
    return int((column == cell).idxmax())


def _cell_error(source: Source, column: pd.Series, cell: str, complaint: str) -> ModelError:
    return source.error(f"{cell!r} {complaint}", _line(column, cell), column.name)

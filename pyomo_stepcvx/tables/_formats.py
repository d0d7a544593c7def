"""From a file in any format to its cells: a DataFrame indexed by line number.

A column is float if a library has parsed it, and else holds text. A missing cell is NaN, and a
column without a name is called ''.
"""

import csv
import io
import re
from itertools import chain, islice

import numpy as np
import pandas as pd

from pyomo_stepcvx.tables._arff import MOST_DENSE_CELLS, read_arff
from pyomo_stepcvx.tables._cells import MISSING, OTHER_MARK, is_missing, marks_that_fit
from pyomo_stepcvx.tables._layout import find_header, refuse_summary
from pyomo_stepcvx.tables._rows import SAMPLE_ROWS, Row, split_rows
from pyomo_stepcvx.tables._source import Source, decode

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_ARFF = re.compile(r"(\s|%.*\n)*@relation\b", re.IGNORECASE)
_LIBSVM = re.compile(
    r"(\s|#.*\n|[-+.\d]+ *\n)*[-+.\de]+([ \t]+(\d+|qid):[-+.\deE]+)+[ \t]*(#|\n|$)"
)
# Control characters, which `decode` refuses, so no cell can hold one.
_CELL_END, _ROW_END, _NO_MARK = "\x01", "\x02", "\x03"
# Before 3.1, pandas rounds the last digit correctly only when asked to.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def read_cells(source: Source) -> tuple[pd.DataFrame, str | None]:
    """The cells, and the decimal mark of the parsed columns if that is known."""
    if source.decimal is not None and source.decimal not in OTHER_MARK:
        raise source.error(f"the option decimal must be '.' or ',', not {source.decimal!r}.")
    raw = source.read()
    if raw.startswith(_WORKBOOKS):
        return _delimited(source, _sheet_as_csv(source, raw), ",", None)
    text = decode(source, raw)
    if _ARFF.match(text):
        return read_arff(source, text), "."
    if source.delimiter is None and _LIBSVM.match(text):
        return _libsvm(source, text), "."
    return _delimited(source, text, source.delimiter, source.decimal)


def _delimited(
    source: Source, text: str, delimiter: str | None, decimal: str | None
) -> tuple[pd.DataFrame, str | None]:
    rows, delimiter = split_rows(source, text, delimiter)
    sample = list(islice(rows, SAMPLE_ROWS + (source.header or 0)))
    names, heading, body = find_header(source, sample)
    lines, lengths, records = [], [], []
    for line, cells in chain(body, rows):
        lines.append(line)
        lengths.append(len(cells) if any(cells[len(names) :]) else min(len(cells), len(names)))
        records.append(_CELL_END.join(cells[: len(names)]) + _ROW_END)
    mark = decimal or _evident_mark(body, delimiter)
    table = _parse("".join(records).encode(), len(names), mark).set_axis(lines)

    # Delimiters at the ends of rows leave columns that have neither a name nor a value.
    used = [j for j, name in enumerate(names) if (heading and name) or table[j].notna().any()]
    width = max(used, default=len(names) - 1) + 1
    for line, length in zip(lines, lengths, strict=True):
        if not width <= length <= len(names):
            expected = f"line {heading} has" if heading else "most rows have"
            raise source.error(
                f"this row has {length} cell(s), but {expected} {width}. Mend or delete the row, "
                "and quote values that hold the delimiter; or set the option delimiter or header.",
                line,
            )
    refuse_summary(source, table)
    return table[used].set_axis([names[j] for j in used], axis=1), mark


def _evident_mark(rows: list[Row], delimiter: str) -> str | None:
    fitting = map(marks_that_fit, {cell for row in rows[:20] for cell in row.cells})
    proved = {marks for marks in fitting if len(marks) == 1}
    # Programs that write decimal commas do not part cells by commas.
    return proved.pop() if len(proved) == 1 else "." if delimiter == "," else None


def _parse(records: bytes, width: int, mark: str | None) -> pd.DataFrame:
    """Floats for the columns that hold only plain, finite numbers, and text for the others."""

    def parsed(**options: object) -> pd.DataFrame:
        # A full first row keeps pandas from taking the table to be narrower than it is.
        stream = io.BytesIO((_CELL_END.join("0" * width) + _ROW_END).encode() + records)
        layout = {"sep": _CELL_END, "lineterminator": _ROW_END, "quoting": csv.QUOTE_NONE}
        return pd.read_csv(stream, skip_blank_lines=False, low_memory=False, **layout, **options)

    table = parsed(
        header=0,
        names=range(width),
        na_values=[*MISSING, *map(str.upper, MISSING), "NaN"],
        keep_default_na=False,
        decimal=mark or _NO_MARK,
        **_EXACT,
    )
    plain = [
        j for j, cells in table.items() if cells.dtype.kind in "if" and not np.isinf(cells).any()
    ]
    table = table.astype(dict.fromkeys(plain, float))
    if others := [j for j in table if j not in plain]:
        words = parsed(header=0, names=range(width), usecols=others, dtype=object, na_filter=False)
        for j, cells in words.items():
            table[j] = cells.mask(cells.isin(list(filter(is_missing, cells.unique()))))
    return table


def _sheet_as_csv(source: Source, raw: bytes) -> str:
    try:
        wanted = None if source.sheet is None else [source.sheet]
        sheets = pd.read_excel(io.BytesIO(raw), wanted, header=None, dtype=object, na_filter=False)
    except Exception as error:  # Each of pandas' engines has errors of its own.
        raise source.error(
            f"cannot be read as a workbook (.xlsx, .xls, .ods): {error}. Check the option sheet, "
            "or save the sheet as CSV. A zip archive must be unpacked."
        ) from error
    name = max(sheets, key=lambda name: sheets[name].size)
    if sum(not sheet.empty for sheet in sheets.values()) > 1:
        source.warn(
            f"read {name!r}, the largest of {list(sheets)}. The option sheet picks another."
        )
    return sheets[name].to_csv(header=False, index=False, lineterminator="\n")


def _libsvm(source: Source, text: str) -> pd.DataFrame:
    try:
        from sklearn.datasets import load_svmlight_file

        X, y = load_svmlight_file(io.BytesIO(text.encode()))
    except ImportError:
        raise source.error(
            "LIBSVM files need scikit-learn. Run: pip install scikit-learn"
        ) from None
    except ValueError as error:
        raise source.error(f"cannot be read as LIBSVM ({error}). Mend that row.") from error
    if X.shape[0] * X.shape[1] > MOST_DENSE_CELLS:
        raise source.error(
            f"this LIBSVM file is too large for a dense table, at {X.shape}. Read it with "
            "sklearn.datasets.load_svmlight_file; the estimators take its sparse matrix."
        )
    table = pd.DataFrame(X.toarray(), columns=[f"x{j + 1}" for j in range(X.shape[1])])
    return _numbered(source, table.assign(label=y), text)


def _numbered(source: Source, table: pd.DataFrame, text: str) -> pd.DataFrame:
    """The data are the file's last lines, but for blank ones and comments."""
    if table.empty:
        raise source.error("there are no rows of data. Export the table again.")
    lines = [n for n, line in enumerate(text.split("\n"), 1) if line.strip()[:1] not in "#"]
    return table.set_axis(lines[-len(table) :])

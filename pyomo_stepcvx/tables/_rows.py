"""From delimited text to rows of cells.

The csv module finds the rows, because pandas pads short ones in silence and keeps no line numbers.
"""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx.tables._cells import looks_numeric, mostly_numeric
from pyomo_stepcvx.tables._source import Source

SAMPLE_ROWS = 200

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t ]*$', re.IGNORECASE | re.MULTILINE)


class Row(NamedTuple):
    line: int
    cells: list[str]


def split_rows(source: Source, text: str, delimiter: str | None) -> tuple[Iterator[Row], str]:
    """The rows that are not blank, and the delimiter between their cells."""
    if hint := _EXCEL_HINT.match(text):
        text = text[hint.end() :]
        delimiter = delimiter or hint[1]
    lines = unicodedata.normalize("NFC", text).split("\n")
    if delimiter is None:
        delimiter = _detect_delimiter(source, lines)
    delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise source.error(
            f"the option delimiter must be one character, 'tab' or 'space', not {delimiter!r}."
        )
    return _rows(source, lines, delimiter, strict=True), delimiter


def usual_width(rows: list[Row]) -> int:
    """The commonest number of cells in a row; of two as common, the larger."""
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def _rows(source: Source, lines: Iterable[str], delimiter: str, *, strict: bool) -> Iterator[Row]:
    # Strict parsing catches a quote that swallows rows, but objects to spaces after a good one.
    padding = re.compile(rf'(?<=") +(?={re.escape(delimiter)})')
    if delimiter == " ":
        lines = (line.replace("\t", " ") for line in lines)
    tidied = ((padding.sub("", t) if '" ' in t else t).strip(" ") + "\n" for t in lines)
    reader = csv.reader(tidied, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for record in reader:
            cells = list(map(str.strip, record))
            if any(cells):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise source.error(
            f"the row cannot be split into cells ({error}). Close or remove its quotation mark.",
            line,
        ) from None


def _detect_delimiter(source: Source, lines: list[str]) -> str:
    """The delimiter that leaves the most digits in whole numbers, then the most even rows.

    Even rows alone would not do: commas split `1,5;2,5` as evenly as semicolons.
    """

    def sample(delimiter: str) -> list[Row]:
        rows: list[Row] = []
        # A bad quote is reported once the delimiter is known.
        with suppress(ModelError):
            rows.extend(islice(_rows(source, lines, delimiter, strict=False), SAMPLE_ROWS))
        return rows

    def merit(delimiter: str) -> tuple[int, int]:
        rows = samples[delimiter]
        width = usual_width(rows)
        numeric = sum(len(cell) for row in rows for cell in row.cells if looks_numeric(cell))
        return numeric, sum(len(row.cells) == width for row in rows)

    samples = {delimiter: sample(delimiter) for delimiter in "\t;|, "}
    if not _spaces_part_numbers(samples[" "]):
        del samples[" "]
    splitting = [delimiter for delimiter, rows in samples.items() if usual_width(rows) > 1]
    single_column = ";" if source.decimal == "," else ","
    best = max(splitting, key=merit) if splitting[1:] else (*splitting, single_column)[0]
    if best == "," and _commas_may_be_in_numbers(samples[","]):
        if source.decimal is not None:
            return ";"
        raise source.error(
            "each comma may part two columns, or lie inside one number. Set the option "
            "delimiter to ',' for two columns, or the option decimal for one."
        )
    return best


def _spaces_part_numbers(rows: list[Row]) -> bool:
    """Spaces also lie inside values and beside other delimiters, so they need more proof."""
    data = rows[len(rows) // 2 :]
    return usual_width(rows) > 2 and mostly_numeric(cell for row in data for cell in row.cells)


def _commas_may_be_in_numbers(rows: list[Row]) -> bool:
    split = [row.cells for row in rows if len(row.cells) > 1]
    return usual_width(rows) == 2 and all(looks_numeric(",".join(cells)) for cells in split)

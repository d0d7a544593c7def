"""Find the table among a file's rows: its header, its data, and the titles above them."""

import re
from itertools import pairwise, takewhile

import pandas as pd

from pyomo_stepcvx.tables._cells import is_text, looks_numeric, mostly_numeric
from pyomo_stepcvx.tables._rows import Row, usual_width
from pyomo_stepcvx.tables._source import Source, first_lines

LABEL_NAMES = ("label", "class", "target")

_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)


def find_header(source: Source, rows: list[Row]) -> tuple[list[str], int | None, list[Row]]:
    """From the first rows: the columns' names, the line that has them, and the rows below it."""
    if not rows:
        raise source.error("the file is empty. Export the table again.")
    heading = _heading(source, rows, source.header)
    if heading is None:
        body = _below_titles(source, rows)
        names = [f"x{position + 1}" for position in range(usual_width(body))]
    else:
        body = [row for row in rows if row.line > heading.line]
        names = [" ".join(name.split()) for name in heading.cells]
        if source.header is None:
            _doubt_heading(source, heading, body)
    if not body:
        raise source.error("there are no rows of data. Export the table again.")
    return names, heading.line if heading else None, body


def refuse_summary(source: Source, table: pd.DataFrame) -> None:
    for j, cell in table.iloc[-1].dropna()[:1].items():
        if _SUMMARY.fullmatch(str(cell)) and (table[j] == cell).sum() == 1:
            raise source.error(f"{cell!r} starts a summary, not data. Delete it.", table.index[-1])


def _heading(source: Source, rows: list[Row], header: int | bool | None) -> Row | None:
    if header is None:
        return _detect_heading(source, rows)
    if isinstance(header, bool):
        return rows[0] if header else None
    for row in rows:
        if row.line == header:
            return row
    raise source.error(
        f"the option header is {header!r}, but no row starts on that line. "
        "Give the header's line number, counting from 1."
    )


def _detect_heading(source: Source, rows: list[Row]) -> Row | None:
    """The row above the first numbers that has text where they stand."""
    width = usual_width(rows)
    padded = [row.cells + [""] * (width - len(row.cells)) for row in rows]
    columns = list(zip(*padded, strict=False))
    # In a short file, titles and names would outvote the data.
    numeric = [j for j, cells in enumerate(columns) if mostly_numeric(cells[len(rows) // 2 :])]
    numeric = numeric or [j for j, cells in enumerate(columns) if any(map(looks_numeric, cells))]
    if not numeric:
        return rows[0]
    used = sum(map(any, columns))

    def is_filled(cells: list[str]) -> bool:
        # pandas and R leave the name of the first column empty.
        return 2 * sum(map(bool, cells)) > used or (used == 2 and any(cells[1:]))

    candidates = []
    for row, cells in zip(rows, padded, strict=True):
        if not is_filled(cells):
            continue
        texts = sum(is_text(cells[j]) for j in numeric)
        numbers = sum(looks_numeric(cells[j]) for j in numeric)
        if texts > numbers:
            candidates.append(row)
        elif numbers and len(row.cells) >= used:
            if not candidates and _may_be_names(cells, padded, numeric):
                raise source.error(
                    "this row could be the header or data. Set the option header to "
                    f"{row.line}, or to False if the columns have no names.",
                    row.line,
                )
            break
    candidates = [row for row in candidates if len(row.cells) >= used] or candidates
    if len(candidates) > 1:
        raise source.error(
            f"any of {first_lines([row.line for row in candidates])} could be the header. Delete "
            "the others, or set the option header to the last line above the data."
        )
    return candidates[0] if candidates else None


def _doubt_heading(source: Source, heading: Row, body: list[Row]) -> None:
    """One name may be among its column's values by chance, as y is among y and n."""
    recurring = [
        name
        for j, name in enumerate(heading.cells)
        if name and any(row.cells[j : j + 1] == [name] for row in body)
    ]
    if len(recurring) > 1 and 2 * len(recurring) >= sum(map(bool, heading.cells)):
        source.warn(
            f"took line {heading.line} for the column names, but {len(recurring)} of them, such as "
            f"{recurring[0]!r}, recur in their own columns. If that line is data, set the option "
            f"header to False; if not, to {heading.line}."
        )


def _may_be_names(cells: list[str], rows: list[list[str]], numeric: list[int]) -> bool:
    """Whether a row of numbers could name the columns, as years, tickers or 0, 1, 2 do."""
    others = [row for row in rows if row is not cells]
    for j, cell in enumerate(cells[: min(map(len, rows))]):
        if cell.lower() in (*LABEL_NAMES, "date") and all(row[j] != cell for row in others):
            return True
    names = [cells[j] for j in numeric if cells[j]]
    if not all(map(str.isdecimal, names)) or len(set(names)) < len(names):
        return False
    counts_up = len(names) > 2 and all(int(b) == int(a) + 1 for a, b in pairwise(names))
    only_whole_row = not any(all(row[j].lstrip("-").isdecimal() for j in numeric) for row in others)
    return counts_up or only_whole_row


def _below_titles(source: Source, rows: list[Row]) -> list[Row]:
    width = usual_width(rows)

    def is_title(row: Row) -> bool:
        return width > 1 and is_text(row.cells[0]) and not any(row.cells[1:])

    titles = [row.line for row in takewhile(is_title, rows)]
    if titles:
        # With no header below them, they might be rows of data.
        source.warn(f"found no header, and skipped {first_lines(titles)} as a title.")
    return rows[len(titles) :]

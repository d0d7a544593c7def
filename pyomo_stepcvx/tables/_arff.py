"""Weka's ARFF, dense or sparse.

SciPy's reader refuses sparse rows, strings and many legal blanks, and liac-arff refuses dates.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pyomo_stepcvx.tables._source import Source, first_lines

MOST_DENSE_CELLS = 2**27

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
# Weka parts values by commas or blanks. Other programs leave blanks in a value without quotes.
_WORD = re.compile(rf"%.*|{_QUOTED}|[{{}}]|[^\s,{{}}]+")
_PHRASE = re.compile(rf"%.*|{_QUOTED}|[{{}}]|[^\s,{{}}](?:[^,{{}}]*[^\s,{{}}])?")
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t"}
_KINDS = dict.fromkeys(("numeric", "real", "integer"), "numeric") | {
    "string": "string",
    "date": "date",
    "relational": "string",
    "{": "nominal",
}
_DATE_FIELDS = {"yyyy": "Y", "yy": "y", "MM": "m", "dd": "d", "HH": "H", "mm": "M", "ss": "S"}


@dataclass(frozen=True)
class _Attribute:
    """`details` are a nominal attribute's values, or a date's format."""

    name: str
    kind: str
    details: list[str]

    @property
    def omitted(self) -> str:
        """What a sparse row means by leaving it out."""
        if self.kind == "nominal" and self.details:
            return self.details[0]
        return "0" if self.kind == "numeric" else "?"


def read_arff(source: Source, text: str) -> pd.DataFrame:
    """The cells. The declared values of each nominal attribute go to `source.nominal`."""
    lines = (
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip()[:1] not in "%"
    )
    attributes = list(_attributes(source, lines))
    body, weighted = list(lines), list[int]()
    if not (attributes and body):
        raise source.error("there are no rows of data. Export the table again.")
    if len(body) * len(attributes) > MOST_DENSE_CELLS:
        raise source.error(
            f"this ARFF file is too large for a dense table, at {len(body):,} rows and "
            f"{len(attributes):,} attributes. Save it from Weka in LIBSVM format, and read that "
            "with sklearn.datasets.load_svmlight_file."
        )
    omitted = [attribute.omitted for attribute in attributes]
    rows = [_row(source, number, line, omitted, weighted) for number, line in body]
    if weighted:
        source.warn(f"left out the weights of {len(weighted)} row(s) ({first_lines(weighted)}).")
    cells = pd.DataFrame(rows, index=[number for number, _ in body], dtype=object)
    columns = {j: _column(source, attribute, cells[j]) for j, attribute in enumerate(attributes)}
    return pd.DataFrame(columns).set_axis([attribute.name for attribute in attributes], axis=1)


def _attributes(source: Source, lines: Iterator[tuple[int, str]]) -> Iterator[_Attribute]:
    """Takes the lines up to `@data`."""
    for number, line in lines:
        keyword, *words = _split(line, _WORD) or [""]
        if keyword.lower() == "@data":
            return
        if keyword.lower() != "@attribute":
            continue
        if len(words) < 2 or (kind := _KINDS.get(words[1].lower().split("[")[0])) is None:
            raise source.error(
                "cannot be read as ARFF: an attribute needs a name, in quotes if it has blanks, "
                "and a type: numeric, {values}, string, date or relational.",
                number,
            )
        if words[1].lower() == "relational":
            # Its rows come as one string, so its own attributes are passed over.
            next((end for _, end in lines if end.strip().lower().startswith("@end")), None)
        details = words[2:]
        if kind == "nominal":
            if "}" not in details:
                raise source.error("cannot be read as ARFF: close the values with }.", number)
            phrases = _split(line[line.index("{", line.index(words[0]) + len(words[0])) :], _PHRASE)
            details = details[: details.index("}")]
            if "}" in phrases and phrases.index("}") > 2:
                details = phrases[1 : phrases.index("}")]
        yield _Attribute(_unquoted(words[0]), kind, details)


def _row(
    source: Source, number: int, line: str, omitted: list[str], weighted: list[int]
) -> list[str]:
    """One word for each attribute, still in its quotes."""
    for pattern in (_WORD, _PHRASE):
        words = _split(line, pattern)
        if len(words) > 3 and words[-3] == "{" and words[-1] == "}":
            words = words[:-3]
            if weighted[-1:] != [number]:
                weighted.append(number)
        if words[:1] == ["{"]:
            return _sparse_row(source, number, words, omitted)
        if len(words) == len(omitted):
            return words
    raise source.error(
        f"this row has {len(words)} value(s), but there are {len(omitted)} attributes. Write ? "
        "for a missing value, and quote values that hold commas.",
        number,
    )


def _sparse_row(source: Source, number: int, words: list[str], omitted: list[str]) -> list[str]:
    places, values, row = words[1:-1:2], words[2:-1:2], omitted.copy()
    known = {int(place) for place in places if place.isdecimal() and int(place) < len(row)}
    if words[-1] != "}" or not len(known) == len(places) == len(values):
        raise source.error(
            "cannot be read as ARFF: a sparse row is written {position value, ...}, with "
            f"different positions from 0 to {len(row) - 1}.",
            number,
        )
    for place, value in zip(places, values, strict=True):
        row[int(place)] = value
    return row


def _column(source: Source, attribute: _Attribute, words: pd.Series) -> pd.Series:
    declared = dict.fromkeys(map(_unquoted, attribute.details))
    values: dict[str, float | str] = {}
    for word in words.unique():
        value, fault = _unquoted(word), None
        values[word] = np.nan if value == "?" else value
        if value != "?" and attribute.kind == "numeric":
            try:
                values[word] = float(value)
            except ValueError:
                fault = "is not a number. Write one, or ? if it is missing."
        elif value != "?" and attribute.kind == "nominal" and value not in declared:
            fault = "is not among the attribute's values. Correct it, or declare it."
        if fault:
            raise source.error(f"{value!r} {fault}", (words == word).idxmax(), attribute.name)
    column = words.map(values).astype(float if attribute.kind == "numeric" else object)
    if attribute.kind == "nominal":
        source.nominal[attribute.name] = list(declared)
    return _dates(column, next(iter(declared), None)) if attribute.kind == "date" else column


def _dates(column: pd.Series, java_format: str | None) -> pd.Series:
    """As ISO text, so that 20240105 is no number; or as written, in a format that is not known."""
    layout = "ISO8601"
    if java_format is not None:
        fields = "|".join(_DATE_FIELDS)
        layout = re.sub(fields, lambda field: "%" + _DATE_FIELDS[field[0]], java_format)
    try:
        dates = pd.to_datetime(column, format=layout.replace("'", ""))
    except (ValueError, re.error):
        return column
    return dates.map(str).astype(object).mask(dates.isna())


def _split(line: str, pattern: re.Pattern[str]) -> list[str]:
    words = pattern.findall(line)
    return words[:-1] if words and words[-1].startswith("%") else words


def _unquoted(word: str) -> str:
    if len(word) < 2 or word[0] not in "'\"" or word[-1] != word[0]:
        return word
    return re.sub(r"\\([\\'\"%nrt])", lambda match: _ESCAPES.get(match[1], match[1]), word[1:-1])

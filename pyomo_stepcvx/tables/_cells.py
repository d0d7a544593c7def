"""What one cell holds: nothing, a number or text."""

import re
from collections.abc import Iterable

OTHER_MARK = {".": ",", ",": "."}
TRUTH_VALUES = {"false": 0.0, "true": 1.0}
MISSING = {"", "?", "na", "n/a", "#n/a", "<na>", "nan", "null"}
# Not NFKC, which would turn 10² into 102.
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u2212\u2013\u2019\u00a0\u2009\u202f", "--'   "
)
# A comma with no digit on one side is a stray delimiter: "1," is no number, though "1." is.
_FRACTION = {".": r"\.\d*", ",": r"(?<=\d),\d+"}
_NUMBER = {
    mark: re.compile(
        rf"(?P<digits>[+-]?(?=\.?\d)"
        rf"(?:\d*|[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*)"
        rf"(?:{_FRACTION[mark]})?)(?:[eE](?P<exponent>[+-]?\d{{1,4}}))?(?P<percent> ?%)?",
        re.ASCII,
    )
    for mark, other in OTHER_MARK.items()
}
_INFINITE = re.compile(r"[+-]?(inf|infinity|∞)", re.IGNORECASE)
_ORNAMENTS = "$€£¥₹()<>- "


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_infinite(cell: str) -> bool:
    return _INFINITE.fullmatch(_plain(cell)) is not None


def is_percentage(cell: str) -> bool:
    return _plain(cell).endswith("%")


def number(cell: str, mark: str) -> float | None:
    """The cell's value when `mark` is the decimal mark, or None if it is then no number."""
    match = _NUMBER[mark].fullmatch(_plain(cell))
    if match is None:
        return None
    digits = match["digits"].replace(match["group"] or " ", "").replace(mark, ".")
    # Shifting the exponent gives 1.1% the very float that 0.011 has; dividing does not.
    exponent = int(match["exponent"] or 0) - (2 if match["percent"] else 0)
    return float(f"{digits}e{exponent}")


def marks_that_fit(cell: str) -> str:
    """The decimal marks that make a number of a cell with a point or a comma: both, for 1,234."""
    if "." not in cell and "," not in cell:
        return ""
    return "".join(mark for mark in OTHER_MARK if number(cell, mark) is not None)


def looks_numeric(cell: str) -> bool:
    """Whether the cell was meant as a number, even one that is refused, such as $5 or (5)."""
    bare = _plain(cell).strip(_ORNAMENTS)
    return any(pattern.fullmatch(bare) for pattern in _NUMBER.values()) or is_infinite(bare)


def is_number(cell: str) -> bool:
    return any(number(cell, mark) is not None for mark in OTHER_MARK)


def is_band(cell: str) -> bool:
    """Such as <100."""
    return _plain(cell).startswith(("<", ">"))


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not looks_numeric(cell)


def mostly_numeric(cells: Iterable[str]) -> bool:
    """Whether numbers make up half or more of the cells that are not missing."""
    votes = [looks_numeric(cell) for cell in cells if not is_missing(cell)]
    return bool(votes) and 2 * sum(votes) >= len(votes)


def _plain(cell: str) -> str:
    return cell if cell.isascii() else cell.translate(_TO_ASCII)

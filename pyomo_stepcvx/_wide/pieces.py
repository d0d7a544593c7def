"""Cuts each continuous variable into pieces that are 0 while their binary is off."""

from typing import NamedTuple

import numpy as np

from pyomo_stepcvx._cells import Unsuited
from pyomo_stepcvx._model.functions import Affine, Bools, Floats, Ints
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._numerics.tolerances import CANCELLED


class Pieces(NamedTuple):
    """Each variable is its `origin` plus its pieces, which are sorted by their `block`.

    A block is the pieces of one binary, and the last block is those that are always on. A variable
    has two pieces if a binary switches off only one of its signs.

    Attributes:
        origin: For every column of the program. That of a binary is the value at which it is off.
        column: Each piece's variable.
        lower: Its least value while it is on.
        upper: Likewise.
    """

    origin: Floats
    block: Ints
    column: Ints
    lower: Floats
    upper: Floats


def link_rows(program: Program) -> Bools:
    """The rows with one continuous variable and one binary."""
    matrix = program.rows.matrix
    is_link = np.diff(matrix.indptr) == 2
    first = matrix.indptr[:-1][is_link]
    integer = program.integer
    is_link[is_link] = integer[matrix.indices[first]] != integer[matrix.indices[first + 1]]
    return is_link


def link_steps(program: Program) -> Bools:
    """The steps on one continuous variable."""
    matrix = program.steps.x.matrix
    is_link = np.diff(matrix.indptr) == 1
    is_link[is_link] = ~program.integer[matrix.indices[matrix.indptr[:-1][is_link]]]
    return is_link


def pieces_of(program: Program, columns: Ints) -> Pieces:
    """Those of the continuous variables in `columns`. Raises `Unsuited`."""
    column, binary, lower, upper = _intervals(program)
    if not len(column):
        raise Unsuited("no binary switches a variable off")
    pairs, width = np.arange(len(column)), upper - lower
    is_point = np.isfinite(width) & (width <= CANCELLED * (1 + np.abs(lower)))
    is_inside = (lower[1] >= lower[0]) & (upper[1] <= upper[0])
    off = 1 * ((is_point[1] | is_inside) & ~is_point[0])
    is_pin, origin = is_point[off, pairs], np.zeros(program.width)
    (off_lower, lower), (off_upper, upper) = (
        (ends[off, pairs], ends[1 - off, pairs]) for ends in (lower, upper)
    )
    is_cap = ~is_pin & (off_lower == lower)
    is_floor = ~is_pin & ~is_cap & (off_upper == upper)
    at = np.where(is_cap, off_upper, off_lower)
    if not ((is_pin | is_cap | is_floor) & np.isfinite(at)).all():
        raise Unsuited("some binaries do more than switch variables off")
    origin[column], origin[binary] = at, off
    pins, caps, floors = (
        np.bincount(column, kind, program.width) for kind in (is_pin, is_cap, is_floor)
    )
    is_shared = (pins + np.maximum(caps, floors) > 1)[column]
    is_apart = np.abs(origin[column] - at) > CANCELLED * np.abs(at)
    if (is_shared | is_apart | (origin[binary] != off)).any():
        raise Unsuited("some variables answer to several binaries, or to both values of one")
    least, most = program.lower - origin, program.upper - origin
    least[column], most[column] = -np.inf, np.inf
    np.maximum.at(least, column, lower - at)
    np.minimum.at(most, column, upper - at)
    is_cut = caps + floors > 0
    is_empty = width < -CANCELLED * (1 + np.abs(at))
    if is_empty.any() or (is_cut & ((least > 0) | (most < 0))).any():
        raise Unsuited("some binary has a value that no point can take")
    rest = columns[(pins + caps * floors)[columns] == 0]
    binaries = np.flatnonzero(program.integer)
    block = np.r_[binaries.searchsorted(binary), np.full(len(rest), len(binaries))]
    column = np.r_[column, rest]
    lower = np.where(np.r_[is_cap, floors[rest] > 0], 0.0, least[column])
    upper = np.where(np.r_[is_floor, caps[rest] > 0], 0.0, most[column])
    order = np.argsort(block, kind="stable")
    return Pieces(origin, block[order], column[order], lower[order], upper.clip(lower)[order])


def _intervals(program: Program) -> tuple[Ints, Ints, Floats, Floats]:
    """Each linked variable and binary, with the variable's ends at the binary's two values."""
    steps, rows = program.steps[link_steps(program)], program.rows[link_rows(program)]
    sides = Affine.stack([Affine(rows.matrix, -rows.upper), Affine(-rows.matrix, rows.lower)])
    sides = sides[np.isfinite(sides.offset)]
    entries, is_binary = sides.matrix, program.integer[sides.matrix.indices]
    held, loose = -steps.x.offset, steps.big_m - steps.x.offset
    limits = np.c_[
        np.where(steps.negated, [loose, held], [held, loose]),
        [-sides.offset, -sides.offset - entries.data[is_binary]],
    ]
    slope = np.r_[steps.x.matrix.data, entries.data[~is_binary]]
    variable = np.r_[steps.x.matrix.indices, entries.indices[~is_binary]].astype(np.int64)
    keys = variable * program.width + np.r_[steps.indicator, entries.indices[is_binary]]
    keys, pair = np.unique(keys, return_inverse=True)
    column, binary = np.divmod(keys, program.width)
    lower, upper = np.tile(program.lower[column], (2, 1)), np.tile(program.upper[column], (2, 1))
    for value, ends in enumerate(limits / slope):
        np.maximum.at(lower[value], pair[slope < 0], ends[slope < 0])
        np.minimum.at(upper[value], pair[slope > 0], ends[slope > 0])
    return column, binary, lower, upper

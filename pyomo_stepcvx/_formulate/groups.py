"""Split a program's rows into groups that can be strengthened apart."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Bools, Ints, Quadratic, entry_rows, no_ints
from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._numerics.graph import component_labels, positions_by_label

# Equalities are eliminated by a dense factorisation; beyond this they are left as plain rows.
MOST_ELIMINATED = 2000
_SAMPLED_ENTRIES = 4096


@dataclass(frozen=True, eq=False)
class Group:
    """Rows, with everything that shares variables with them.

    Attributes:
        steps: Positions in the program's steps.
        forms: The curved parts of the program's functions on the group's variables.
        equalities: Positions in the program's rows.
    """

    steps: Ints
    forms: Mapping[int, Quadratic]
    equalities: Ints


def find_groups(program: Program, steps: Ints, equalities: Ints) -> list[Group]:
    """The groups into which `steps` fall, when rows, quadratics and `equalities` join variables."""
    if not len(steps):
        return []
    rows = (
        program.steps.x.matrix
        if len(steps) == len(program.steps)
        else program.steps.x.matrix[steps]
    )
    curved = {key: f.curved_part() for key, f in program.functions.items() if not f.is_linear}
    ties = program.rows.matrix[equalities] if len(equalities) else rows[:0]
    links = [(f.rows, f.columns) for f in curved.values()] + [_links(ties)]
    label = _labels(program.width, rows, links)

    members = positions_by_label(label[rows.indices[rows.indptr[:-1]]])
    own_ties = positions_by_label(label[ties.indices[ties.indptr[:-1]]])
    forms: dict[int, dict[int, Quadratic]] = {name: {} for name in members}
    for key, form in curved.items():
        for name, entries in positions_by_label(label[form.rows]).items():
            if name in forms:
                forms[name][key] = form.curved_part(entries)
    return [
        Group(steps[positions], forms[name], equalities[own_ties.get(name, no_ints())])
        for name, positions in members.items()
    ]


def _links(matrix: sp.csr_array) -> tuple[Ints, Ints]:
    """Each row joins its variables to its first."""
    return matrix.indices, matrix.indices[matrix.indptr[entry_rows(matrix)]]


def _labels(width: int, rows: sp.csr_array, links: list[tuple[Ints, Ints]]) -> Ints:
    """The variables' components. A sample of many rows usually joins them all."""

    def joined(matrix: sp.csr_array) -> Ints:
        ends = zip(*links, _links(matrix), strict=True)
        return component_labels(width, *map(np.concatenate, ends))

    if (stride := rows.nnz // _SAMPLED_ENTRIES) < 2:
        return joined(rows)
    label, used = joined(rows[np.arange(0, rows.shape[0], stride)]), np.zeros(width, dtype=bool)
    used[rows.indices] = True
    return label if np.ptp(label[used]) == 0 else joined(rows)


def useful_equalities(program: Program, relevant: Bools) -> Ints:
    """Positions of the equalities that restrict the `relevant` variables.

    One with another variable that is in no further equality restricts nothing, as that variable
    takes up the slack. Other integer variables are treated the same way.
    """
    positions = np.flatnonzero(program.rows.lower == program.rows.upper)
    while len(positions):
        matrix = program.rows.matrix[positions]
        uses = np.bincount(matrix.indices, minlength=program.width)
        takes_up = (~relevant & ((uses == 1) | program.integer))[matrix.indices]
        useful = np.bincount(entry_rows(matrix), takes_up, len(positions)) == 0
        useful &= np.diff(matrix.indptr) > 0
        if useful.all():
            break
        positions = positions[useful]
    return positions


def equalities_on(program: Program, columns: Ints) -> Ints:
    """The useful equalities that reach `columns`, directly or through each other."""
    positions = useful_equalities(program, np.isin(np.arange(program.width), columns))
    if not len(positions):
        return positions
    matrix = program.rows.matrix[positions]
    first = matrix.indices[matrix.indptr[:-1]]
    label = component_labels(program.width, matrix.indices, first[entry_rows(matrix)])
    return positions[np.isin(label[first], label[columns])]


def equality_rows(program: Program, positions: Ints) -> LinearRows | None:
    """These rows, if there are any and they are few enough to eliminate."""
    if not 0 < len(positions) <= MOST_ELIMINATED:
        return None
    rows = program.rows[positions]
    return rows if len(np.unique(rows.matrix.indices)) <= 2 * MOST_ELIMINATED else None

"""Read the convex hull of a disjunction, as `gdp.hull` writes it, as the disjunction again.

The hull splits `u` into copies that add up to it, each zero unless its term is chosen. So in every
case each copy is either 0 or given by an equality, and its rows become steps on `u` itself.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine, Bools, Floats, Ints, entry_rows
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._numerics.graph import component_labels
from pyomo_stepcvx._numerics.tolerances import CANCELLED
from pyomo_stepcvx._presolve.linking.case_rows import NONE, CaseRows, Relinking, relinked
from pyomo_stepcvx._presolve.linking.uses import curved_variables, linear_variables

Terms = dict[int, float]
"""An affine function by column. Its constant has the key `NONE`."""

Case = tuple[int, int]
"""A binary and its value. The other binaries of its disjunction are then 0."""


@dataclass(frozen=True, eq=False)
class Reaggregation(Relinking):
    """Row `i` of `values` is what the copy `copies[i]` equals where row `i` of `chosen` is 1."""

    copies: Ints
    values: Affine
    chosen: Affine

    def restore(self, point: Floats) -> Floats:
        restored = point.copy()
        restored[self.columns] = 0.0
        np.add.at(restored, self.copies, self.values(point) * self.chosen(point))
        return restored

    def restore_sizes(self, sizes: Floats) -> Floats:
        restored = sizes.copy()
        np.maximum.at(restored, self.copies, abs(self.values.matrix) @ sizes)
        return restored


class _Row(NamedTuple):
    terms: Terms
    limits: list[float]
    indicator: int
    label: int
    is_equality: bool


def undo_hulls(program: Program, first_label: int) -> Reaggregation | None:
    """Only where that puts steps on variables with curvature: elsewhere the hull is stronger."""
    is_equality = program.rows.lower == program.rows.upper
    equalities, x = program.rows.matrix[is_equality], program.steps.x.matrix
    candidate = linear_variables(program) & np.isin(np.arange(program.width), equalities.indices)
    candidate[program.objective.linear_columns] = False
    if not candidate[x[np.diff(x.indptr) == 1].indices].any():
        return None
    bounds = CaseRows.bounds(np.flatnonzero(candidate), program.lower, program.upper)
    table = CaseRows.stack([CaseRows.using(program, candidate), bounds])
    if not _may_be_zero(table, program.binary)[candidate].any():
        return None
    flags = np.r_[is_equality, False][table.position].tolist()
    details = table.limits.tolist(), table.indicator.tolist(), table.label.tolist(), flags
    rows = [_Row(*row) for row in zip(_as_terms(table.matrix), *details, strict=True)]
    uses: dict[int, list[int]] = defaultdict(list)
    for place, row in enumerate(rows):
        for column in row.terms:
            uses[column].append(place)

    wanted = _tied_to_curvature(program, equalities)
    taken, gone = set[int](), list[int]()
    new, solved = list[_Row](), list[tuple[int, Case, Terms]]()
    disjunctions = list(_disjunctions(program, rows, candidate))
    switched = set[int]().union(*(copies for _, copies in disjunctions))
    for cases, copies in disjunctions:
        values = _copy_values(cases, copies, {c: [rows[p] for p in uses[c]] for c in copies})
        # A sum of variables that each have a binary of their own, as in best subset, is no hull.
        if any(len(switched & terms.keys()) > 1 for known in values for terms in known.values()):
            continue
        places = {place for copy in values[0] for place in uses[copy]}
        own = [rows[place] for place in sorted(places)]
        binaries = {NONE, *(binary for binary, _ in cases)}
        if not own or places & taken or any(row.indicator not in binaries for row in own):
            continue
        made = list(_rows_by_case(program, own, cases, values))
        if any(row.indicator != NONE and wanted[list(row.terms)].any() for row in made):
            taken |= places
            new += made
            gone += values[0]
            for case, known in zip(cases, values, strict=True):
                solved += [(copy, case, terms) for copy, terms in known.items() if terms]
    if not gone:
        return None

    limits, indicator, label = (np.array([row[k] for row in new]) for k in (1, 2, 3))
    matrix = _as_affine([row.terms for row in new], program.width).matrix
    added = CaseRows(matrix, limits, indicator, label, np.full(len(new), NONE))
    columns = np.sort(gone)
    changed, *labels = relinked(
        program, table[np.array(sorted(taken))], added, columns, first_label
    )
    binary, value = np.array([case for _, case, _ in solved], dtype=np.intp).reshape(-1, 2).T
    return Reaggregation(
        *(program, changed, "the hull of a disjunction", columns, *labels),  # type: ignore
        copies=np.array([copy for copy, _, _ in solved], dtype=np.intp),
        values=_as_affine([terms for _, _, terms in solved], program.width),
        chosen=Affine.variables(binary, program.width, value == 0),
    )


def _may_be_zero(table: CaseRows, binary: Bools) -> Bools:
    """A quick test: in some case, short rows can hold the variable to 0 from both sides."""
    columns = np.flatnonzero(~binary)
    matrix = table.matrix[:, columns]
    lengths = np.diff(matrix.indptr)
    short = matrix[(lengths == 1) & ((table.limits.min(axis=1) <= 0) | (table.lengths > 1))]
    above, below = (
        np.bincount(columns[short.indices], sign * short.data > 0, len(binary)) for sign in (1, -1)
    )
    return (above > 0) & (below > 0)


def _disjunctions(
    program: Program, rows: list[_Row], candidate: Bools
) -> Iterator[tuple[list[Case], set[int]]]:
    """The cases of each choice among binaries, with the variables that those binaries bound."""
    binary, choices = program.binary, program.rows[program.rows.lower == program.rows.upper]
    members: dict[int, tuple[int, ...]] = {}
    for terms, total in zip(_as_terms(choices.matrix), choices.upper.tolist(), strict=True):
        if all(binary[c] and a == total and c not in members for c, a in terms.items()):
            members |= dict.fromkeys(terms, tuple(terms))
    copies: dict[int, set[int]] = defaultdict(set)
    for row in rows:
        others = [column for column in row.terms if not binary[column]]
        switches = [c for c in (row.indicator, *row.terms) if c != NONE and binary[c]]
        if len(others) == 1 and switches and candidate[others[0]]:
            copies[members.get(switches[0], switches)[0]].add(others[0])
    for first, own in copies.items():
        yield (
            [(c, 1) for c in members[first]] if first in members else [(first, 0), (first, 1)],
            own,
        )


def _copy_values(
    cases: list[Case], copies: set[int], rows: dict[int, list[_Row]]
) -> list[dict[int, Terms]]:
    """For each case, the value of every variable that is 0 in some case and known in all."""
    binaries = {binary for binary, _ in cases}
    zeros = [{c for c in copies if _is_zero(c, rows[c], case, binaries)} for case in cases]
    copies = set().union(*zeros)
    while True:
        values: list[dict[int, Terms]] = []
        for case, zero in zip(cases, zeros, strict=True):
            known: dict[int, Terms] = {copy: {} for copy in zero & copies}
            values.append(dict(known))
            for copy in copies - zero:
                for row in (row for row in rows[copy] if row.is_equality):
                    terms = _in_case(row, case, binaries, known) or {}
                    if copies.intersection(terms) == {copy}:
                        slope = terms.pop(copy)
                        values[-1][copy] = {column: -a / slope for column, a in terms.items()}
                        break
        if (solved := copies.intersection(*values)) == copies:
            return values
        copies = solved


def _is_zero(copy: int, rows: list[_Row], case: Case, binaries: set[int]) -> bool:
    signs = set()
    for row in rows:
        if row.indicator == NONE or row.indicator in binaries:
            terms = _in_case(row, case, binaries, {})
            if terms and terms.pop(NONE, 0.0) >= 0 and list(terms) == [copy]:
                signs.add(terms[copy] > 0)
    return len(signs) == 2


def _in_case(row: _Row, case: Case, binaries: set[int], values: dict[int, Terms]) -> Terms | None:
    """The function that the row keeps at or below 0 there; `None` if it then has no limit."""
    chosen, value = case
    if (limit := row.limits[value if row.indicator == chosen else 0]) == np.inf:
        return None
    sums, sizes = defaultdict(float, {NONE: -limit}), defaultdict(float, {NONE: abs(limit)})
    for column, slope in row.terms.items():
        if column in binaries:
            inner = {NONE: float(value and column == chosen)}
        else:
            inner = values.get(column, {column: 1.0})
        for other, factor in inner.items():
            sums[other] += slope * factor
            sizes[other] += abs(slope * factor)
    return {column: a for column, a in sums.items() if abs(a) > CANCELLED * sizes[column]}


def _rows_by_case(
    program: Program, rows: list[_Row], cases: list[Case], values: list[dict[int, Terms]]
) -> Iterator[_Row]:
    """The rows in the other variables. One that recurs in every case has that as its M."""
    binaries, parent = {binary for binary, _ in cases}, max(row.label for row in rows)
    found: dict[tuple[tuple[int, float], ...], dict[Case, tuple[float, int]]] = defaultdict(dict)
    for case, known in zip(cases, values, strict=True):
        for row in rows:
            if (terms := _in_case(row, case, binaries, known)) is None:
                continue
            limit = -terms.pop(NONE, 0.0)
            ends = (a * (program.upper if a > 0 else program.lower)[c] for c, a in terms.items())
            if sum(ends) > limit:
                unit = max(map(abs, terms.values()), default=1.0)
                limits = found[tuple(sorted((column, a / unit) for column, a in terms.items()))]
                entry = (limit / unit, parent if row.label == NONE else row.label)
                limits[case] = min(limits.get(case, entry), entry)
    for key, limits in found.items():
        loosest = max(limits.values())[0] if len(limits) == len(cases) else np.inf
        strict = {case: entry for case, entry in limits.items() if entry[0] < loosest}
        for (binary, value), (limit, label) in strict.items():
            pair = [loosest, limit] if value else [limit, loosest]
            yield _Row(dict(key), pair, binary, label, False)
        if not strict:
            yield _Row(dict(key), [loosest, loosest], NONE, NONE, False)


def _tied_to_curvature(program: Program, equalities: sp.csr_array) -> Bools:
    first = equalities.indices[equalities.indptr[entry_rows(equalities)]]
    group = component_labels(program.width, equalities.indices, first)
    return np.isin(group, group[curved_variables(program)])


def _as_terms(matrix: sp.csr_array) -> list[Terms]:
    columns, values, starts = matrix.indices.tolist(), matrix.data.tolist(), matrix.indptr.tolist()
    return [dict(zip(columns[a:b], values[a:b], strict=True)) for a, b in pairwise(starts)]


def _as_affine(functions: list[Terms], width: int) -> Affine:
    row = np.repeat(np.arange(len(functions)), [len(terms) for terms in functions])
    column = np.array([c for terms in functions for c in terms], dtype=np.intp)
    values = np.array([a for terms in functions for a in terms.values()], dtype=float)
    shifted = sp.csr_array((values, (row, column - NONE)), (len(functions), width - NONE))
    return Affine(shifted[:, 1:], shifted[:, :1].toarray().ravel())

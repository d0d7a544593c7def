"""Bring a program to one form, however it was spelt, without changing its optimum.

This is not for speed alone. A lift sees no curvature through a helper variable or an epigraph, and
has no interior where a `z` is forced to 0.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pyomo_stepcvx._model.functions import Affine, Floats, Ints, Quadratic
from pyomo_stepcvx._model.lift import OBJECTIVE
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._presolve.elimination import Epigraph, find_epigraphs, helper_substitution
from pyomo_stepcvx._presolve.substitution import fixing, substitute
from pyomo_stepcvx._presolve.tightening import Infeasible, tighten

_PASSES = 20


@dataclass(frozen=True, eq=False)
class Reduction:
    """A smaller program, and the way back from its variables to the original ones.

    Attributes:
        program: The smaller program. Its steps keep their labels.
        original: The program that it came from.
        kept: The original column of each of its variables.
        expand: The original variables as functions of the new ones; `None` if they are the same.
        epigraphs: The quadratic constraints that have moved into the objective.
    """

    program: Program
    original: Program
    kept: Ints
    expand: Affine | None = None
    epigraphs: tuple[Epigraph, ...] = ()

    @staticmethod
    def identity(program: Program) -> "Reduction":
        return Reduction(program, program, np.arange(program.width))

    @property
    def expansion(self) -> Affine:
        width = self.program.width
        return Affine.variables(np.arange(width), width) if self.expand is None else self.expand

    def restore(self, point: Floats, excess: Mapping[int, float] | None = None) -> Floats:
        """The original point. `excess` is what a lift adds to each original function."""
        full = point.copy() if self.expand is None else self.expand(point)
        for epigraph in self.epigraphs:
            level = self.original.quadratics[epigraph.key](full) + (excess or {}).get(
                epigraph.key, 0
            )
            full[epigraph.column] -= level / epigraph.slope
        return full

    def reduce(self, quadratic: Quadratic) -> Quadratic:
        """A function of the original variables, in the new ones."""
        return quadratic if self.expand is None else quadratic.after(self.expand)

    def reduce_forms(self, forms: Mapping[int, Quadratic]) -> dict[int, Quadratic]:
        """Curved parts of the original functions, as parts of the new functions."""
        moved = {epigraph.key: epigraph.weight for epigraph in self.epigraphs}
        earlier = np.array(sorted(moved))
        terms: dict[int, list[Quadratic]] = {}
        for key, form in forms.items():
            new_key = OBJECTIVE if key in moved else key - int(earlier.searchsorted(key))
            terms.setdefault(new_key, []).append(self.reduce(form) * moved.get(key, 1.0))
        totals = {key: Quadratic.total(parts).curved_part() for key, parts in terms.items()}
        return {key: form for key, form in totals.items() if not form.is_linear}


def presolve(original: Program) -> Reduction | None:
    """The reduced program, or `None` if its linear rows and bounds contradict each other."""
    try:
        return _reduce(original)
    except Infeasible:
        return None


def _reduce(original: Program) -> Reduction:
    program = tighten(original)
    epigraphs = find_epigraphs(program)
    program = _move_into_objective(program, epigraphs)
    expand, columns = None, np.arange(original.width)
    for _ in range(_PASSES):
        fixed = program.lower == program.upper
        # A fractional indicator is a point at which the user evaluates a relaxation.
        indicators = program.steps.indicator
        fixed[indicators] &= program.lower[indicators] % 1 == 0
        found = (
            (fixing(program.lower, fixed), ~fixed) if fixed.any() else helper_substitution(program)
        )
        if found is None:
            break
        program = tighten(substitute(program, *found))
        expand = found[0] if expand is None else expand.after(found[0])
        columns = columns[found[1]]
    return Reduction(program, original, columns, expand, epigraphs)


def _move_into_objective(program: Program, epigraphs: tuple[Epigraph, ...]) -> Program:
    if not epigraphs:
        return program
    # Adding the multiple of each constraint that cancels its variable leaves that one unused.
    added = [program.quadratics[epigraph.key] * epigraph.weight for epigraph in epigraphs]
    moved = {epigraph.key for epigraph in epigraphs}
    unused = np.isin(np.arange(program.width), [epigraph.column for epigraph in epigraphs])
    return replace(
        program,
        objective=Quadratic.total([program.objective, *added]),
        quadratics=tuple(q for key, q in enumerate(program.quadratics) if key not in moved),
        lower=np.where(unused, 0.0, program.lower),
        upper=np.where(unused, 0.0, program.upper),
    )

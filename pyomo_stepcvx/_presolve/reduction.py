"""Bring a program to one form, however it was spelt, without changing its optimum.

This is not for speed alone. A lift sees no curvature through a helper variable or an epigraph, and
has no interior where a `z` is forced to 0.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_stepcvx._model.functions import Affine, Floats, Ints, Quadratic
from pyomo_stepcvx._model.lift import OBJECTIVE
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.transformation import Transformation
from pyomo_stepcvx._numerics.feasibility import is_feasible
from pyomo_stepcvx._numerics.scaling import Scaling
from pyomo_stepcvx._numerics.tolerances import CANCELLED, FEASIBLE
from pyomo_stepcvx._presolve.elimination import (
    Epigraph,
    EpigraphsInObjective,
    without_fixed,
    without_helpers,
)
from pyomo_stepcvx._presolve.linking.case_rows import Relinking
from pyomo_stepcvx._presolve.linking.cost_floors import without_implied_floors
from pyomo_stepcvx._presolve.linking.disaggregation import undo_hulls
from pyomo_stepcvx._presolve.linking.dominance import tie_to_binaries
from pyomo_stepcvx._presolve.linking.implied_steps import add_implied_steps
from pyomo_stepcvx._presolve.linking.simple_cones import simplify_cones
from pyomo_stepcvx._presolve.linking.slacks import project_slacks
from pyomo_stepcvx._presolve.substitution import Substitution
from pyomo_stepcvx._presolve.tightening import Infeasible, tighten

_MOST_PASSES = 60


@dataclass(frozen=True, eq=False)
class Reduction(Transformation):
    """A chain of transformations, each of the last one's program. Steps keep their labels."""

    chain: tuple[Transformation, ...] = ()

    @staticmethod
    def identity(program: Program) -> Reduction:
        return Reduction(program, program)

    def then(self, transformation: Transformation) -> Reduction:
        return Reduction(self.original, transformation.program, (*self.chain, transformation))

    def scaled(self) -> Reduction:
        """With the scaling as its last link. Solvers are given no other kind of program."""
        return self.then(Scaling.of(self.program))

    @property
    def scaling(self) -> Scaling:
        scaling = self.chain[-1]
        assert isinstance(scaling, Scaling)
        return scaling

    @property
    def epigraphs(self) -> tuple[Epigraph, ...]:
        """The quadratic constraints that have moved into the objective."""
        links = (link for link in self.chain if isinstance(link, EpigraphsInObjective))
        return tuple(epigraph for link in links for epigraph in link.epigraphs)

    @cached_property
    def kept(self) -> Ints:
        """The original column of each variable."""
        columns = np.arange(self.original.width)
        for link in self.chain:
            columns = columns[link.kept] if isinstance(link, Substitution) else columns
        return columns

    @cached_property
    def step_sources(self) -> Ints:
        """For every label that has been in use, that of the original step that it came from."""
        sources = np.arange(self.original.steps.label.max(initial=-1) + 1)
        for link in self.chain:
            if isinstance(link, Relinking):
                sources = np.r_[sources, sources[link.parents[link.made >= len(sources)]]]
        return sources

    def relinkings(self) -> Iterator[tuple[Relinking, Ints]]:
        """Each pass that saw through a spelling, with the original columns that it was about."""
        columns = np.arange(self.original.width)
        for link in self.chain:
            if isinstance(link, Substitution):
                columns = columns[link.kept]
            elif isinstance(link, Relinking):
                yield link, columns[link.columns]

    @cached_property
    def expansion(self) -> Affine:
        """The original variables as functions of the new ones; 0 for one that is not affine."""
        width = self.original.width
        expansion = Affine.variables(np.arange(width), width)
        for link in self.chain:
            if isinstance(link, Substitution | Scaling):
                expansion = expansion.after(link.expand)
        return expansion

    def restore(self, point: Floats, excess: Mapping[int, float] | None = None) -> Floats:
        """The original point. `excess` is what a lift adds to each original function."""
        excesses = [excess or {}]
        for link in self.chain:
            own = excesses[-1]
            if isinstance(link, EpigraphsInObjective):
                moved = np.sort([epigraph.key for epigraph in link.epigraphs])
                own = {k - int(moved.searchsorted(k)): own[k] for k in own.keys() - set(moved)}
            excesses.append(own)
        for link, own in zip(self.chain[::-1], excesses[-2::-1], strict=True):
            point = link.restore(point)
            for epigraph in link.epigraphs if isinstance(link, EpigraphsInObjective) else ():
                point[epigraph.column] -= own.get(epigraph.key, 0.0) / epigraph.slope
        return point.copy()

    def verified(self, point: Floats) -> Floats | None:
        """The original point, if it is feasible there. No reduction is trusted either."""
        original = self.original
        restored = self.restore(point).clip(original.lower, original.upper)
        sizes, terms = 1 + np.abs(point), np.abs(point)
        for link in reversed(self.chain):
            if isinstance(link, Substitution | Scaling):
                sizes, terms = abs(link.expand.matrix) @ sizes, link.expand.magnitude(terms)
            elif isinstance(link, Relinking):
                sizes, terms = link.restore_sizes(sizes), link.restore_sizes(terms)
        # A value that was added up from fixed ones has their rounding error, even if it is 0.
        sizes = np.where(sizes > 0, sizes, np.abs(restored)) + CANCELLED / FEASIBLE * terms
        return restored if is_feasible(original, restored, sizes) else None

    def reduce(self, quadratic: Quadratic) -> Quadratic:
        """A function of the original variables, in the new ones."""
        return quadratic.after(self.expansion)

    def reduce_forms(self, forms: Mapping[int, Quadratic]) -> dict[int, Quadratic]:
        """Curved parts of the original functions, as parts of the new functions."""
        for link in self.chain:
            if isinstance(link, EpigraphsInObjective):
                forms = _merged(forms, link.epigraphs)
            elif isinstance(link, Substitution):
                forms = {key: form.after(link.expand) for key, form in forms.items()}
            elif isinstance(link, Scaling):
                forms = {key: link.function(key, form) for key, form in forms.items()}
        return {key: form.curved_part() for key, form in forms.items() if not form.is_linear}


def presolve(original: Program, relink: bool = True) -> Reduction | None:
    """The reduced program, or `None` if its linear rows and bounds contradict each other.

    Without `relink`, each step keeps its own row, and only the variables in it are substituted.
    """
    try:
        reduction = _tightened(Reduction.identity(original))
        reduction = _applied(reduction, EpigraphsInObjective.of(reduction.program))
        if relink:
            # Substituting the copies in a hull would hide it.
            reduction = _applied(reduction, _relinking(reduction, undo_hulls))
        for _ in range(_MOST_PASSES):
            if (found := next(filter(None, _passes(reduction, relink)), None)) is None:
                break
            reduction = _applied(reduction, found)
        if relink:
            reduction = _applied(reduction, _relinking(reduction, add_implied_steps))
    except Infeasible:
        return None
    return reduction


def _passes(reduction: Reduction, relink: bool) -> Iterator[Transformation | None]:
    """The first of these that finds something to do is applied, until none does."""
    program = reduction.program
    yield without_fixed(program)
    yield without_helpers(program)
    if relink and len(program.steps):
        yield simplify_cones(program)
        yield without_implied_floors(program)
        yield EpigraphsInObjective.of(program)
        yield _relinking(reduction, project_slacks)
        yield _relinking(reduction, lambda program, _: tie_to_binaries(program))


def _relinking(
    reduction: Reduction, find: Callable[[Program, int], Relinking | None]
) -> Relinking | None:
    """These serve the lifts, so a program without curvature stays as its author wrote it."""
    program = reduction.program
    if not len(program.steps) or all(f.is_linear for f in program.functions.values()):
        return None
    return find(program, len(reduction.step_sources))


def _applied(reduction: Reduction, found: Transformation | None) -> Reduction:
    return reduction if found is None else _tightened(reduction.then(found))


def _tightened(reduction: Reduction) -> Reduction:
    return reduction.then(Transformation(reduction.program, tighten(reduction.program)))


def _merged(
    forms: Mapping[int, Quadratic], epigraphs: tuple[Epigraph, ...]
) -> dict[int, Quadratic]:
    moved = {epigraph.key: epigraph.weight for epigraph in epigraphs}
    earlier = np.array(sorted(moved))
    terms: dict[int, list[Quadratic]] = {}
    for key, form in forms.items():
        new_key = OBJECTIVE if key in moved else key - int(earlier.searchsorted(key))
        terms.setdefault(new_key, []).append(form * moved.get(key, 1.0))
    return {key: Quadratic.total(parts) for key, parts in terms.items()}

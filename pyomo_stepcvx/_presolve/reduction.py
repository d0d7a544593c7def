"""Bring a program to one form, however it was spelt, without changing its optimum.

This is not for speed alone. A lift sees no curvature through a helper variable or an epigraph, and
has no interior where a `z` is forced to 0.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from pyomo_stepcvx._model.functions import Affine, Floats, Ints, Quadratic
from pyomo_stepcvx._model.lift import OBJECTIVE
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._model.transformation import Transformation
from pyomo_stepcvx._numerics.feasibility import is_feasible
from pyomo_stepcvx._numerics.scaling import Scaling
from pyomo_stepcvx._numerics.tolerances import CANCELLED, FEASIBLE
from pyomo_stepcvx._presolve.chance.ladders import LADDERS, cut_ladders
from pyomo_stepcvx._presolve.chance.pairwise_bounds import (
    QUANTILES,
    kinds_of_rows,
    tighten_by_quantiles,
)
from pyomo_stepcvx._presolve.elimination import (
    Epigraph,
    EpigraphsInObjective,
    without_fixed,
    without_helpers,
    without_residuals,
)
from pyomo_stepcvx._presolve.linking.case_rows import Relinking
from pyomo_stepcvx._presolve.linking.cost_floors import without_implied_floors
from pyomo_stepcvx._presolve.linking.disaggregation import undo_hulls
from pyomo_stepcvx._presolve.linking.dominance import fix_idle, tie_to_binaries
from pyomo_stepcvx._presolve.linking.implied_steps import add_implied_steps
from pyomo_stepcvx._presolve.linking.simple_cones import simplify_cones
from pyomo_stepcvx._presolve.linking.slacks import project_slacks
from pyomo_stepcvx._presolve.substitution import Substitution
from pyomo_stepcvx._presolve.tightening import Infeasible, tighten

_MOST_PASSES = 60


@dataclass(frozen=True, eq=False)
class Reduction(Transformation):
    """A chain of transformations, each of the last one's program. Steps keep their labels.

    Attributes:
        changes: For each pass that applied, how many variables and constraints it added or removed.
        time_limit: That of the search that follows, of which a costly pass takes only a share.
        is_for_a_search: Whether only the optimum has to stay, and not a relaxation's value.
    """

    chain: tuple[Transformation, ...] = ()
    changes: Counter[str] = field(default_factory=Counter)
    time_limit: float = np.inf
    is_for_a_search: bool = False

    @staticmethod
    def identity(program: Program) -> Reduction:
        return Reduction(program, program)

    def then(self, *links: Transformation) -> Reduction:
        program = links[-1].program if links else self.program
        return replace(self, program=program, chain=(*self.chain, *links))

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

    def apply(self, point: Floats) -> Floats:
        for link in self.chain:
            point = link.apply(point)
        return point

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


class When(Enum):
    FIRST = auto()
    REPEATEDLY = auto()
    """The first of these passes that finds something to do is applied, until none does."""
    LAST = auto()


@dataclass(frozen=True)
class Pass:
    """A presolve pass. `find` gives its transformation of the reduced program, if it has one.

    Attributes:
        name: What `tee` prints, and `methods` takes.
        relinks: Whether it may change which rows the indicators have.
        is_for_a_search: Whether it runs only for one, since it would change a relaxation's value.
    """

    name: str
    when: When
    find: Callable[[Reduction], Transformation | None]
    relinks: bool = False
    is_for_a_search: bool = False


def _simple(
    name: str, find: Callable[[Program], Transformation | None], when: When = When.REPEATEDLY
) -> Pass:
    return Pass(name, when, lambda reduction: find(reduction.program))


def _on_steps(name: str, find: Callable[[Program], Transformation | None]) -> Pass:
    return replace(_simple(name, find), relinks=True)


def _for_lifts(name: str, find: Callable[[Program, int], Relinking | None], when: When) -> Pass:
    """These serve the lifts, so a program without curvature stays as its author wrote it."""

    def if_curved(reduction: Reduction) -> Relinking | None:
        if all(function.is_linear for function in reduction.program.functions.values()):
            return None
        return find(reduction.program, len(reduction.step_sources))

    return Pass(name, when, if_curved, relinks=True)


def _idle(reduction: Reduction) -> Transformation | None:
    """A binary whose M was written as 0 never had a step, but would still clutter its budget."""
    was_indicator = np.isin(reduction.kept, reduction.original.steps.indicator)
    return fix_idle(reduction.program, was_indicator | reduction.is_for_a_search)


def _by_quantiles(reduction: Reduction) -> Transformation | None:
    """Only once. Rows that have gone would shift the positions, so those are the original's."""
    # Curvature does more than any M, and a small M makes the nodes of a lift far harder.
    if reduction.changes[QUANTILES] or not reduction.program.objective.is_linear:
        return None
    original, sources = reduction.original.steps, reduction.step_sources
    positions = original.label.searchsorted(sources[reduction.program.steps.label])
    kinds = kinds_of_rows(original)[positions]
    return tighten_by_quantiles(reduction.program, kinds, reduction.time_limit)


_FIXED = _simple("fixed", without_fixed)
PASSES = [
    _simple("epigraphs", EpigraphsInObjective.of, When.FIRST),
    _simple("residuals", without_residuals, When.FIRST),
    # Substituting the copies in a hull would hide it.
    _for_lifts("hulls", undo_hulls, When.FIRST),
    Pass("helpers", When.REPEATEDLY, lambda r: without_helpers(r.program, r.is_for_a_search)),
    _on_steps("cones", simplify_cones),
    _on_steps("floors", without_implied_floors),
    _on_steps("epigraphs", EpigraphsInObjective.of),
    _for_lifts("slacks", project_slacks, When.REPEATEDLY),
    _for_lifts("dominance", lambda program, _: tie_to_binaries(program), When.REPEATEDLY),
    Pass("idle", When.REPEATEDLY, _idle, relinks=True),
    replace(_on_steps(LADDERS, cut_ladders), is_for_a_search=True),
    Pass(QUANTILES, When.REPEATEDLY, _by_quantiles, relinks=True, is_for_a_search=True),
    _for_lifts("implied-steps", add_implied_steps, When.LAST),
]


def presolve(
    original: Program,
    relink: bool = True,
    off: Collection[str] = (),
    is_for_a_search: bool = False,
    time_limit: float = np.inf,
) -> Reduction | None:
    """The reduced program, or `None` if its linear rows and bounds contradict each other.

    Without `relink`, each step keeps its own row, and only the variables in it are substituted.
    `off` names passes to leave out. Fixed variables always go, since no engine expects them.
    If it `is_for_a_search`, the budgets are used to shrink and drop steps.
    """
    passes = [_FIXED, *(p for p in PASSES if p.name not in off and (relink or not p.relinks))]
    passes = [p for p in passes if is_for_a_search or not p.is_for_a_search]
    first, repeated, last = ([p for p in passes if p.when is when] for when in When)
    try:
        reduction = _tightened(
            Reduction(original, original, time_limit=time_limit, is_for_a_search=is_for_a_search)
        )
        for step in first:
            reduction = _applied(reduction, step) or reduction
        for _ in range(_MOST_PASSES):
            if not (
                reduced := next(filter(None, (_applied(reduction, p) for p in repeated)), None)
            ):
                break
            reduction = reduced
        for step in last:
            reduction = _applied(reduction, step) or reduction
    except Infeasible:
        return None
    return reduction


def _applied(reduction: Reduction, step: Pass) -> Reduction | None:
    if (step.relinks and not len(reduction.program.steps)) or not (found := step.find(reduction)):
        return None
    sizes = zip(_sizes(found.original), _sizes(found.program), strict=True)
    count = max(sum(abs(before - after) for before, after in sizes), 1)
    changes = reduction.changes + Counter({step.name: count})
    return _tightened(replace(reduction.then(found), changes=changes))


def _sizes(program: Program) -> tuple[int, ...]:
    others = len(program.quadratics) + len(program.cones)
    return program.width, len(program.rows), len(program.steps), others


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

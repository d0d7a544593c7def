"""The values and duals of one solve, in the form that Pyomo's solver interface expects."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError
from pyomo.core import Constraint
from pyomo.core.kernel.constraint import IConstraint

from pyomo_stepcvx._model.functions import Ints
from pyomo_stepcvx._model.solution import Duals, Status
from pyomo_stepcvx._presolve.reduction import Reduction
from pyomo_stepcvx._read.parsed_model import ParsedModel
from pyomo_stepcvx._search.rounds import Relaxed
from pyomo_stepcvx._write.values import LiftedPoint


class PluginSolution(SolutionLoader):
    """A dual is the objective's rate of change with the constraint's side."""

    def __init__(
        self,
        model: Any,
        parsed: ParsedModel | None,
        point: LiftedPoint | None,
        duals: Duals | None = None,
        enforced: Sequence[int] | Ints = (),
    ) -> None:
        """`duals` have a row for each step in `enforced`, after the program's plain rows."""
        self._pyomo_model, self._point, self._duals, self._enforced = model, point, duals, enforced
        self._parsed: Any = parsed

    @staticmethod
    def of(
        model: Any, parsed: ParsedModel, reduction: Reduction, relaxed: Relaxed
    ) -> "PluginSolution":
        """`reduction` has only scaled the program, so every constraint has its multiplier."""
        solution, point = relaxed.solution, None
        if solution.point is not None and solution.status is not Status.FAILED:
            point = LiftedPoint(
                parsed, reduction, solution.point, relaxed.formulation, solution.matrices
            )
        duals = reduction.scaling.restore_solution(solution).duals
        return PluginSolution(model, parsed, point, duals)

    def get_number_of_solutions(self) -> int:
        return int(self._point is not None)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        values = ComponentMap(self._require_point().values())
        if vars_to_load is None:
            return values
        return ComponentMap((v, values.get(v, v.value)) for v in vars_to_load)

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        if vars_to_load is None:
            self._require_point().load()
        else:
            super().load_vars(vars_to_load)

    def load_import_suffixes(self) -> None:
        if self._duals is None:
            self._collect_and_clear_import_suffixes()
        else:
            super().load_import_suffixes()

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        if (duals := self._duals) is None:
            raise NoDualsError()
        totals: dict[Any, float] = {}
        for constraint, dual in self._constraint_duals(duals):
            if constraint.ctype in (Constraint, IConstraint):
                totals[constraint] = totals.get(constraint, 0.0) + self._parsed.sense * float(dual)
        return totals if cons_to_load is None else {c: totals[c] for c in cons_to_load}

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        if (duals := self._duals) is None:
            raise NoReducedCostsError()
        costs = zip(
            self._parsed.variables, (self._parsed.sense * duals.bounds).tolist(), strict=False
        )
        found = ComponentMap((v, cost) for v, cost in costs if v is not None)
        if vars_to_load is None:
            return found
        return ComponentMap((v, found.get(v, 0.0)) for v in vars_to_load)

    def _require_point(self) -> LiftedPoint:
        if self._point is None:
            raise NoSolutionError()
        return self._point

    def _constraint_duals(self, duals: Duals) -> Iterator[tuple[Any, float]]:
        parsed, program = self._parsed, self._parsed.program
        yield from zip(parsed.row_sources, duals.rows, strict=False)
        logical = dict(zip(self._enforced, duals.rows[len(program.rows) :], strict=False))
        for label in np.flatnonzero(np.isinf(program.steps.big_m)).tolist() if logical else ():
            if (origin := parsed.origin(label)[0]).kind in ("disjunction", "product"):
                yield origin.component, origin.sign * logical.get(label, 0.0)
        labels = np.flatnonzero(np.isfinite(program.steps.big_m)).tolist()
        for label, dual in zip(labels, duals.rows[len(duals.rows) - len(labels) :], strict=True):
            origin, row = parsed.origin(label)
            source = origin.component
            if origin.kind == "big-M":
                yield source, origin.sign * dual
            elif origin.kind == "StepPenalty" and source._has_logic:
                yield source._entry(origin.sign, row), dual
        for (constraint, sign), dual in zip(
            parsed.quadratic_sources, duals.quadratics, strict=True
        ):
            yield constraint, -sign * dual
        # For |w|² - t r <= 0 with multiplier m, the cone's dual is m (r, t, -2w).
        entries = program.cones.entries(self._require_point().point)
        for source, start in zip(parsed.cone_sources, program.cones.starts, strict=True):
            if source is not None:
                size = entries[start : start + 2].sum()
                multiplier = duals.cones[start : start + 2].sum() / size if size > 0 else 0.0
                yield source[0], -source[1] * multiplier

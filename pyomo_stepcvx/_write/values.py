"""Put a solution's values on the model."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pyomo.core.staleflag import StaleFlagManager

from pyomo_stepcvx._blocks.copositive_lift import SolvedMatrix
from pyomo_stepcvx._formulate.formulation import Formulation
from pyomo_stepcvx._formulate.lift_builder import lifted_columns
from pyomo_stepcvx._model.functions import Floats, Ints, Quadratic, no_ints
from pyomo_stepcvx._presolve.reduction import Reduction
from pyomo_stepcvx._read.parsed_model import ParsedModel


class LiftedPoint:
    """A point of a reduced program, with the spread `W - w w'` that the declared lifts gave it.

    `matrices` are those of the lifts in `formulation`. Without them there is no spread.
    """

    def __init__(
        self,
        parsed: ParsedModel,
        reduction: Reduction,
        point: Floats,
        formulation: Formulation | None = None,
        matrices: Sequence[Floats] = (),
    ) -> None:
        self._parsed, self._reduction = parsed, reduction
        self._variables: Any = parsed.variables
        self._spreads: dict[int, tuple[Ints, Floats]] = {}
        excess: dict[int, float] = {}
        if formulation and parsed.lifts:
            solved = zip(formulation.families, formulation.program.lifts, matrices, strict=True)
            for family, lift, matrix in solved:
                block, request = parsed.lifts[family.request]
                spread = lift.basis @ (matrix - np.outer(matrix[0], matrix[0])) @ lift.basis.T
                self._spreads[id(block)] = (lift.columns, spread)
                for key, form in request.forms.items():
                    excess[key] = excess.get(key, 0.0) + self._excess(block, form)
        program = parsed.program
        restored = reduction.restore(point[: reduction.program.width], excess)
        self.point = parsed.settle(restored.clip(program.lower, program.upper))

    def values(self) -> Iterator[tuple[Any, float]]:
        """Each variable that is free, with its value."""
        for run in self._variables.runs:
            yield from zip(run.entries(), self.point[run.start : run.stop].tolist(), strict=True)
        yield from self._values_outside_runs()

    def load(self) -> None:
        StaleFlagManager.mark_all_as_stale()
        for run in self._variables.runs:
            run.variable.load(self.point[run.start : run.stop])
        for variable, value in self._values_outside_runs():
            variable.set_value(value, skip_validation=True)
        for block, request in self._parsed.lifts:
            columns = lifted_columns(self._parsed.program, request.labels, request.forms)
            reduced, spread = self._spreads.get(id(block), (no_ints(), np.zeros((0, 0))))
            variables = [self._parsed.variables[column] for column in columns]
            expansion = self._reduction.expansion.matrix[columns][:, reduced]
            block._store_solution(SolvedMatrix(variables, self.point[columns], expansion, spread))
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def _values_outside_runs(self) -> Iterator[tuple[Any, float]]:
        for column, variable in self._variables.outside_runs():
            if variable is not None and not variable.fixed:
                yield variable, self.point.item(column)
        for variable, function in self._parsed.linearized:
            yield variable, function(self.point) + self._excess(variable.parent_block(), function)
        yield from self._parsed.other_values(self.point)

    def _excess(self, block: Any, function: Quadratic) -> float:
        """By how much the lifted value of `function` is above its value at the point."""
        if id(block) not in self._spreads:
            return 0.0
        columns, spread = self._spreads[id(block)]
        form = self._reduction.reduce(function)
        form = form.curved_part(np.isin(form.rows, columns) & np.isin(form.columns, columns))
        return float(np.vdot(form.dense(columns), spread))

"""A chance-constrained program as dense rows in groups, with no binaries."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine, Floats
from pyomo_stepcvx._model.program import LinearRows, Program, Steps
from pyomo_stepcvx._numerics.domain import implied_box
from pyomo_stepcvx._numerics.tolerances import INHERITED
from pyomo_stepcvx._scenarios.kernels.scenario_records import GroupedRows

Box = tuple[Floats, Floats]


def confining_box(program: Program, ceiling: float) -> Box:
    """Bounds on the continuous variables, for the points whose objective is at most `ceiling`."""
    objective, continuous = program.objective, ~program.integer
    # The squares only add to the objective.
    slopes = sp.csr_array(objective.linear(program.width)[None])
    limit = LinearRows.between(-np.inf, Affine(slopes, np.array([objective.constant])), ceiling)
    bare = replace(program, steps=Steps.empty(program.width))
    lower, upper = implied_box(replace(bare, rows=LinearRows.stack([program.rows, limit])))
    return lower[continuous], upper[continuous]


class ScenarioForm:
    """Every integer variable must be a free, unpriced indicator that only the budgets limit.

    Args:
        releasing: The value of each indicator that releases its rows.
        weights: By budget and variable. None is negative.
        allowed: For each budget.
        box: Finite bounds on the continuous variables.

    Attributes:
        room: What each budget allows, with a margin for the rounding of its sums.
    """

    def __init__(
        self, program: Program, releasing: Floats, weights: Floats, allowed: Floats, box: Box
    ) -> None:
        self._program, self._releasing, (lower, upper) = program, releasing, box
        columns, indicators = np.flatnonzero(~program.integer), np.flatnonzero(program.integer)
        self.room = allowed + INHERITED * (weights.sum(axis=1) + np.abs(allowed))

        def dense(rows: Affine) -> Floats:
            return np.c_[rows.matrix[:, columns].toarray(), rows.offset]

        steps = program.steps[np.argsort(program.steps.indicator, kind="stable")]
        own, scenario = dense(steps.x), indicators.searchsorted(steps.indicator)
        counts = np.bincount(scenario, minlength=len(indicators))
        # A released row still holds to within its M.
        ceilings = own[can_bind := steps.big_m < steps.x.largest(program.lower, program.upper)]
        ceilings[:, -1] -= steps.big_m[can_bind]
        plain = program.rows[abs(program.rows.matrix) @ (1.0 * program.integer) == 0]
        sides = dense(Affine(plain.matrix, -plain.upper)), dense(Affine(-plain.matrix, plain.lower))
        hard = np.concatenate([*(side[np.isfinite(side[:, -1])] for side in sides), ceilings])
        eye = np.eye(len(columns))
        table = np.r_[
            np.c_[eye, -upper], np.c_[-eye, lower], own, hard, -own[counts[scenario] == 1]
        ]
        objective, reach = program.objective, np.maximum(np.abs(lower), np.abs(upper))
        self.problem = GroupedRows(
            slopes=np.ascontiguousarray(table[:, :-1]),
            offset=table[:, -1].copy(),
            sizes=np.abs(table) @ np.r_[reach, 1.0],
            starts=np.cumsum(np.r_[2 * len(eye), counts, len(hard), counts == 1], dtype=np.int64),
            weights=np.ascontiguousarray(weights[:, indicators].T),
            squares=eye[:0] if objective.is_linear else objective.dense(columns),
            linear=objective.linear_at(columns),
            constant=float(objective.constant),
            lower=lower,
            upper=upper,
        )

    def point_at(self, values: Floats) -> Floats:
        """The program's point, which releases just the scenarios that `values` violate."""
        program, steps = self._program, self._program.steps
        point = 1 - self._releasing
        point[~program.integer] = values
        # Twice the kernel's tolerance, so that rounding releases no row that it took to hold.
        violated = steps.indicator[steps.x(point) > 2 * INHERITED]
        point[violated] = self._releasing[violated]
        return point

"""One description of a presolved, scaled program, from which every part plans."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_stepcvx._model.functions import Bools, Floats
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._numerics.tolerances import CANCELLED
from pyomo_stepcvx._numerics.units.faint_terms import FaintTerms
from pyomo_stepcvx._presolve.chance.ladders import LadderForm
from pyomo_stepcvx._solvers.fixed_integers import has_many_rows

# Beyond this many variables, a rank costs more than any part that would ask for it gains.
_LARGEST_RANK = 1000
# More rows than this on the indicators alone are logic, and not budgets.
_MOST_BUDGETS = 20
_VARIABLES_PER_BINARY, _FEW_VARIABLES = 3, 60
# With no budget, shorter ladders come from disjunctions, and only add binaries.
_LONG_LADDER = 10


@dataclass(frozen=True, eq=False)
class Budget:
    """The `weights` of the released indicators, one for every variable, add up to `allowed`."""

    weights: Floats
    allowed: float


class Structure:
    """Each figure is computed when it is first asked for."""

    def __init__(self, program: Program, uses_ladders: bool = True) -> None:
        self.program, self._uses_ladders = program, uses_ladders
        self.continuous = np.flatnonzero(~program.integer)
        self.integers = int(program.integer.sum())
        self.indicators = len(np.unique(program.steps.indicator))
        self.has_many_scenarios = has_many_rows(program)
        self.is_linear = not len(program.cones) and all(
            function.is_linear for function in program.functions.values()
        )
        self.entries = (
            program.rows.matrix.nnz
            + program.steps.x.matrix.nnz
            + program.cones.entries.matrix.nnz
            + sum(len(function.values) for function in program.functions.values())
        )

    @cached_property
    def releasing(self) -> Floats:
        """The value of each indicator that releases its rows; for two sides, those of the first."""
        steps, values = self.program.steps, np.zeros(self.program.width)
        values[steps.indicator[~steps.negated]] = 1
        return values

    @cached_property
    def one_sided(self) -> Bools:
        """The indicators that have rows at only one of their values."""
        steps, chosen = self.program.steps, np.zeros(self.program.width, dtype=bool)
        chosen[steps.indicator] = True
        chosen[steps.indicator[steps.mirrored]] = False
        return chosen

    @cached_property
    def budgets(self) -> list[Budget]:
        """The rows that only limit how many one-sided indicators are released."""
        rows, budgets = self.program.rows, []
        turn = self.one_sided * (2 * self.releasing - 1)
        outside = abs(rows.matrix) @ (1.0 * ~self.one_sided)
        chosen = np.flatnonzero((outside == 0) & (np.diff(rows.matrix.indptr) > 0))
        for row in chosen if len(chosen) <= _MOST_BUDGETS else ():
            coefficients = rows.matrix[[row]].toarray()[0]
            weights, used = coefficients * turn, coefficients @ (1 - self.releasing)
            for sign, side in ((1, rows.upper[row]), (-1, rows.lower[row])):
                if np.isfinite(side) and (sign * weights >= 0).all():
                    budgets.append(Budget(sign * weights, sign * (side - used)))
        return budgets

    @cached_property
    def ladders(self) -> LadderForm | None:
        has_m = np.isfinite(self.program.steps.big_m).any()
        if not (self._uses_ladders and has_m and (form := LadderForm.of(self.program))):
            return None
        is_long = len(form.rungs) >= _LONG_LADDER * form.rungs.is_top.sum()
        return form if is_long or self.budgets else None

    @property
    def is_mostly_ladders(self) -> bool:
        """Under a budget, such a model tends to close at an outside solver's root."""
        ladders = self.ladders if self.budgets else None
        return ladders is not None and 2 * len(ladders.program.steps) < len(self.program.steps)

    @cached_property
    def dimension(self) -> int:
        """How many directions the equalities leave to the continuous variables, at most."""
        return len(self.continuous) - self._rank(with_curvature=False)

    @property
    def has_few_binaries(self) -> bool:
        """Whether each decides many continuous variables, as a site does its shipments."""
        return self.dimension > max(_VARIABLES_PER_BINARY * self.integers, _FEW_VARIABLES)

    @cached_property
    def flat_dimension(self) -> int:
        """How many of those directions the objective does not curve, at most."""
        return len(self.continuous) - self._rank(with_curvature=True)

    @cached_property
    def curvature(self) -> float:
        """What a typical square adds over its variable's range, beside what its slope does."""
        program, (lower, upper) = self.program, self.box
        squares = program.objective.matrix(program.width).diagonal()
        if not (curved := (squares > 0) & ~program.integer).any():
            return 0.0
        slopes = np.abs(program.objective.linear(program.width))[curved]
        rise = (squares * np.where(curved, upper - lower, 0.0).clip(0))[curved]
        ratios = np.divide(rise, slopes, out=np.ones(len(rise)), where=slopes > rise)
        return float(np.median(ratios))

    @property
    def box(self) -> tuple[Floats, Floats]:
        return self.faint_terms.box

    @cached_property
    def faint_terms(self) -> FaintTerms:
        return FaintTerms(self.program)

    @property
    def is_delicate(self) -> bool:
        """Whether terms that an outside solver's tolerances hide could decide the optimum."""
        return self.faint_terms.matter

    def _rank(self, with_curvature: bool) -> int:
        program, columns = self.program, self.continuous
        if not 0 < len(columns) <= _LARGEST_RANK:
            return 0
        ties = program.rows.matrix[program.rows.lower == program.rows.upper][:, columns]
        squares, curved = program.objective.matrix(program.width)[columns][:, columns], 0
        if with_curvature and len(program.objective.coupled_columns):
            return int(np.linalg.matrix_rank((ties.T @ ties + squares).toarray(), hermitian=True))
        if with_curvature:
            is_flat = squares.diagonal() <= CANCELLED * squares.diagonal().max()
            ties, curved = ties[:, np.flatnonzero(is_flat)], int((~is_flat).sum())
        # The smaller product has the same rank, and keeps a factor model from being squared.
        matrix = (ties @ ties.T if ties.shape[0] < ties.shape[1] else ties.T @ ties).toarray()
        return curved + (int(np.linalg.matrix_rank(matrix, hermitian=True)) if matrix.size else 0)

"""Better points, from the tree itself: short searches with most of the incumbent kept."""

import numpy as np

from pyomo_stepcvx._model.functions import Floats
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._tree.dense_form import DenseForm
from pyomo_stepcvx._tree.kernels.records import UNDECIDED

_NODES = 300
# The share of all work that these searches get: at first, and after long without success.
_MOST_SHARE, _LEAST_SHARE = 0.6, 0.04
_PATIENCE = 6


class Neighbourhoods:
    """Chooses what to keep, frees more while searches finish, and backs off while they fail."""

    def __init__(self, program: Program, seed: int) -> None:
        self.most_nodes = _NODES
        self._program, self._random = program, np.random.default_rng(seed)
        self._freed, self._failures, self._credit = 4.0, 0, 1.0

    @property
    def is_due(self) -> bool:
        return self._credit > 0

    def earn(self, work: float) -> None:
        """Note the work of the proof."""
        share = max(_MOST_SHARE / (1 + self._failures / _PATIENCE), _LEAST_SHARE)
        self._credit += work * share / (1 - share)

    def spend(self, work: float, finished: bool, improved: bool) -> None:
        self._credit -= work
        self._failures = 0 if improved else self._failures + 1
        if not improved:
            self._freed = max(self._freed * (1.15 if finished else 0.9), 2.0)

    def anywhere(self, form: DenseForm, values: Floats) -> Floats:
        """With no incumbent yet: a node that keeps some of these fixings, at random."""
        kept = self._random.random(len(values)) < self._random.random()
        return form.node(np.where(kept, values, UNDECIDED)).vector

    def around(self, form: DenseForm, point: Floats) -> Floats:
        """A node that keeps most of the releases in `point`, those of far-off rows above all."""
        program, steps = self._program, self._program.steps
        z, violation = point[program.integer], np.zeros(program.width)
        np.maximum.at(violation, steps.indicator, steps.x(point))
        decided = np.flatnonzero((z == 1) | ~form.problem.monotone)
        rank = violation[program.integer][decided].argsort(kind="stable").argsort()
        noise = self._random.uniform(0.2, 3) * len(decided) * self._random.random(len(decided))
        self._freed = min(self._freed, max(len(decided), 2))
        kept = decided[np.argsort(rank + noise)[round(self._freed) :]]
        values = np.full(len(z), UNDECIDED)
        values[kept] = z[kept]
        return form.node(values).vector

"""The plain case: a binary is released, at its price, wherever one of its rows is violated."""

from __future__ import annotations

import numpy as np

from pyomo_stepcvx._cells.choices import Choices, Unsuited
from pyomo_stepcvx._cells.kernels.cell_records import JOINT, STEPS
from pyomo_stepcvx._cells.losses.loss import Loss, Ranges
from pyomo_stepcvx._model.functions import Bools, Floats


class CountedRows(Loss):
    name = "rows"

    @staticmethod
    def of(choices: Choices) -> CountedRows:
        """Raises `Unsuited`."""
        if choices.quota and choices.is_reverse.any():
            raise Unsuited("a set number of its two-sided rows has to be released")
        shared = np.arange(len(choices.columns))
        return CountedRows(choices, shared, choices.objective, choices.rows, choices.owner)

    @property
    def kind(self) -> int:
        return JOINT if (np.diff(self.owner[~self.is_hard]) == 0).any() else STEPS

    def tabulated(self, rows: Floats, terms: Floats, price: float) -> tuple[Floats, Floats]:
        # Owners count from 1, so that the padding belongs to no binary.
        owners = (2 * (self.owner + 1) + self.choices.is_reverse)[~self.is_hard, None]
        return rows / terms[:, None], owners[:, : int(self.kind == JOINT)]

    def best_at(self, w: Floats) -> tuple[Floats, Bools]:
        return w, self.choices.owners_of(self.rows(w) > 0)

    def decided(self, ranges: Ranges) -> tuple[Bools, Bools]:
        least, most = ranges(self.rows)
        return ~self.choices.owners_of(most > 0), self.choices.owners_of(least > 0)

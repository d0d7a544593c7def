"""The ladders and the smaller M as plain rows, for a model that goes to some other solver."""

import numpy as np

from pyomo_stepcvx._model.program import LinearRows, Program
from pyomo_stepcvx._presolve.chance.ladders import LadderForm, cut_ladders
from pyomo_stepcvx._presolve.chance.pairwise_bounds import kinds_of_rows, tighten_by_quantiles
from pyomo_stepcvx._presolve.tightening import tighten


def implied_rows(original: Program) -> LinearRows:
    """Rows with an upper side that cut off no point. Columns after the program's are binaries."""
    start = program = tighten(original)
    if cut := cut_ladders(program):
        program = cut.program
    kinds = kinds_of_rows(original.steps)[original.steps.label.searchsorted(program.steps.label)]
    if smaller := tighten_by_quantiles(program, kinds):
        program = smaller.program
    if ladders := LadderForm.of(program, deepest=np.inf):
        program = ladders.program
    steps = program.steps
    before = start.steps.big_m[start.steps.label.searchsorted(steps.label)]
    added = program.rows[np.arange(len(start.rows), len(program.rows))]
    return LinearRows.stack([added, steps[steps.big_m < before].big_m_rows()])

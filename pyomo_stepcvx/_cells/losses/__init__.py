"""What a point costs once its binaries, and the variables private to them, are at their best."""

from pyomo_stepcvx._cells.choices import Choices
from pyomo_stepcvx._cells.losses.counted_rows import CountedRows
from pyomo_stepcvx._cells.losses.loss import Loss
from pyomo_stepcvx._cells.losses.ramp_loss import RampLoss
from pyomo_stepcvx._cells.losses.trimmed_squares import TrimmedSquares
from pyomo_stepcvx._model.program import Program

__all__ = ["Loss", "loss_of"]


def loss_of(program: Program) -> Loss:
    """The reading of the program that leaves the fewest variables. Raises `Unsuited`."""
    choices = Choices.of(program)
    return TrimmedSquares.of(choices) or RampLoss.of(choices) or CountedRows.of(choices)

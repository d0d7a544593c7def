"""Branch and bound on the continuous variables, on arrays. See `docs/cells.md`.

Importing this package does not import Numba.
"""

from pyomo_stepcvx._cells.cell_packets import CELL_KERNELS
from pyomo_stepcvx._cells.choices import Unsuited
from pyomo_stepcvx._cells.losses import Loss, loss_of
from pyomo_stepcvx._cells.subdivision import Subdivision

__all__ = ["CELL_KERNELS", "Loss", "Subdivision", "Unsuited", "loss_of"]

"""Branch and bound on the continuous variables, on arrays. See `docs/cells.md`.

Importing this package does not import Numba.
"""

from pyomo_stepcvx._cells.cell_packets import CELL_KERNELS
from pyomo_stepcvx._cells.cell_table import CellTable
from pyomo_stepcvx._cells.choices import Choices, Unsuited
from pyomo_stepcvx._cells.losses import Loss, loss_of
from pyomo_stepcvx._cells.polyhedra.polyhedron_table import (
    CONFLICT_KERNELS,
    PolyhedronTable,
    whitened,
)
from pyomo_stepcvx._cells.subdivision import Subdivision

__all__ = [
    "CELL_KERNELS",
    "CONFLICT_KERNELS",
    "CellTable",
    "Choices",
    "Loss",
    "PolyhedronTable",
    "Subdivision",
    "Unsuited",
    "loss_of",
    "whitened",
]

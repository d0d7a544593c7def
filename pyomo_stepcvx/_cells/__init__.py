"""Branch and bound on the continuous variables, on arrays. See `docs/cells.md`.

Importing this package does not import Numba.
"""

from pyomo_stepcvx._cells.cell_packets import CELL_KERNELS
from pyomo_stepcvx._cells.cell_tree import CellTree
from pyomo_stepcvx._cells.choices import Choices, OutOfScope

__all__ = ["CELL_KERNELS", "CellTree", "Choices", "OutOfScope"]

"""Branch and bound on the order-1 lift, on arrays. See `docs/tree.md`.

Importing this package does not import Numba.
"""

from pyomo_stepcvx._tree.branch_and_bound import BranchAndBound
from pyomo_stepcvx._tree.incumbent import TreeIncumbent
from pyomo_stepcvx._tree.packets import KERNELS
from pyomo_stepcvx._tree.workers import Workers

__all__ = ["KERNELS", "BranchAndBound", "TreeIncumbent", "Workers"]

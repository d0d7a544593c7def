"""Branch and bound on perspective relaxations, for wide models. See `docs/wide.md`.

Importing this package does not import Numba.
"""

from pyomo_stepcvx._wide.perspective_tree import PerspectiveTree
from pyomo_stepcvx._wide.products import Products
from pyomo_stepcvx._wide.wide_form import WideForm
from pyomo_stepcvx._wide.wide_packets import WIDE_KERNELS

__all__ = ["WIDE_KERNELS", "PerspectiveTree", "Products", "WideForm"]

"""Every kernel that the point finders call. Import this only through `annealer.KERNELS`."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_stepcvx._model.functions import Affine, Quadratic
from pyomo_stepcvx._model.program import Program, Steps
from pyomo_stepcvx._search.points.dense.exchange_kernels import anneal, settle
from pyomo_stepcvx._search.points.dense.switched_rows import SwitchedRows
from pyomo_stepcvx._search.points.dense.vertex import new_scratch, new_vertex
from pyomo_stepcvx._search.points.dense.walk_kernels import walk

__all__ = ["anneal", "settle", "walk", "warm_up"]


def warm_up() -> None:
    """The least `w²`, with `w >= 1` unless `z` is 1."""
    zero, one = np.zeros(1, dtype=np.int64), np.ones(1, dtype=np.int64)
    row = Affine(sp.csr_array([[-1.0, 0.0]]), np.ones(1))
    program = replace(
        Program.free(2),
        lower=np.array([-np.inf, 0.0]),
        upper=np.array([np.inf, 1.0]),
        integer=np.array([False, True]),
        objective=Quadratic(zero, zero, np.ones(1)),
        steps=Steps(row, one, np.zeros(1, dtype=bool), np.full(1, np.inf), zero),
    )
    rows = SwitchedRows(program).arrays
    at, scratch = new_vertex(rows), new_scratch(rows, 0)
    settle(rows, at, scratch, zero, 0)
    anneal(rows, at, new_vertex(rows), scratch, 1, 1.0, 1.0, 1.0, 1.0)
    single, y = np.ones((4, 1), dtype=np.float32), np.ones(1)
    effects, limit, price, values = single[:1], *single[1:]
    walk(
        np.ones((1, 1)),
        effects,
        limit,
        price,
        y,
        values,
        y.copy(),
        np.ones(2),
        scratch.random,
        1,
        1.0,
    )

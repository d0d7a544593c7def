"""A search with only some of its parts. On one thread and with no time limit, it reads no clock."""

import pyomo_stepcvx as sc
from pyomo_stepcvx._search.parts import PARTS


def solve_with(model, *names, **keywords):
    methods = {part.name: False for part in PARTS if part.name not in names}
    return sc.solve(model, threads=1, methods=methods, **keywords)

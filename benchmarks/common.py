"""What the benchmark scripts share. Import it first: it sets the number of BLAS threads."""

import os

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"):
    os.environ.setdefault(name, "1")

import importlib  # noqa: E402
import sys  # noqa: E402
import time  # noqa: E402

import numpy as np  # noqa: E402

from pyomo_stepcvx._numerics.clock import Clock  # noqa: E402
from pyomo_stepcvx._numerics.compiled import Kernels  # noqa: E402
from pyomo_stepcvx.svm import make_outliers  # noqa: E402

CLASSES = ("none", "clustered", "spread")


def instance(points, features, sigma=1.0, outliers="clustered", seed=0):
    return make_outliers(points, features, outliers=outliers, sigma=sigma, random_state=seed)


def load_kernels():
    """Wait for every module of kernels that `solve` may use."""
    importlib.import_module("pyomo_stepcvx._api.solve")
    ours = [module for name, module in sys.modules.items() if name.startswith("pyomo_stepcvx")]
    found = {own for module in ours for own in vars(module).values() if type(own) is Kernels}
    for kernels in found:
        kernels.start()
    for kernels in found:
        assert kernels.wait(Clock())


def timed(function, *args, seconds=5.0, most=15, **keywords):
    """The last value, and the least time of as many calls as fit in `seconds`."""
    times = []
    while not times or (sum(times) < seconds and len(times) < most):
        started = time.perf_counter()
        value = function(*args, **keywords)
        times.append(time.perf_counter() - started)
    return value, min(times)


def cvxpy_lift(X, y, k, solver, penalty=0.0, **settings):
    """The lift (36) of problem (11), solved as someone would without this package."""
    import cvxpy as cp

    B = np.c_[np.ones(len(y)), -y[:, None] * np.c_[np.ones(len(y)), X]]
    B /= np.linalg.norm(B, axis=1)[:, None]
    Y = cp.Variable((B.shape[1],) * 2, PSD=True)
    z, g, x, square = (cp.Variable(len(y)) for _ in range(4))
    constraints = [Y[0, 0] == 1, z <= 1, cp.sum(z) <= k, g >= x, x == B @ Y[:, 0]]
    constraints += [square == cp.sum(cp.multiply(B @ Y, B), axis=1)]
    constraints += [cp.SOC(z + square, cp.vstack([2 * g, z - square]), axis=0)]
    problem = cp.Problem(cp.Minimize(cp.trace(Y) - 1 + penalty * cp.sum(z)), constraints)
    problem.solve(solver=solver, **settings)
    return problem


class Report:
    """Prints Markdown tables as they fill, and ends the script with 1 if a target was missed."""

    def __init__(self):
        self.missed = []

    def table(self, title, *header):
        print(f"\n{title}\n")
        self.row(*header)
        self.row(*["---"] * len(header))

    def row(self, *cells):
        shown = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
        print("| " + " | ".join(shown) + " |", flush=True)

    def check(self, met, target):
        self.missed += [] if met else [target]

    def finish(self):
        print("\n" + ("Missed: " + "; ".join(self.missed) if self.missed else "All targets met."))
        sys.exit(bool(self.missed))

"""Time an estimator's `fit` in a new process."""

import os
import pickle
import re
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path
from types import SimpleNamespace

HERE = Path(__file__).resolve().parents[1]
ENOUGH_SECONDS = 1.5


def fresh_fit(name, X, y, **keywords):
    """The least `seconds`, the process's peak `gigabytes`, `bound` and the count `handed_over`."""
    child = subprocess.run(
        [sys.executable, __file__],
        input=pickle.dumps((name, X, y, keywords)),
        stdout=subprocess.PIPE,
        env={**os.environ, "PYTHONPATH": str(HERE)},
        check=True,
    )
    return pickle.loads(child.stdout)


def peak_gigabytes():
    """Of this process alone. On Linux, `ru_maxrss` would start at its parent's peak."""
    if (status := Path("/proc/self/status")).exists():
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 2**20
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 2 ** (30 if sys.platform == "darwin" else 20)


def measure(name, X, y, keywords):
    import numpy as np
    from sklearn import svm as peers

    from pyomo_stepcvx import svm

    estimator, times = getattr(peers if name == "LinearSVC" else svm, name)(**keywords), []
    while sum(times) < ENOUGH_SECONDS and len(times) < 5:
        started = time.perf_counter()
        estimator.fit(X, y)
        times.append(time.perf_counter() - started)
    results = getattr(estimator, "results_", ())
    return SimpleNamespace(
        seconds=min(times),
        gigabytes=peak_gigabytes(),
        bound=float(np.sum(getattr(estimator, "bound_", np.nan))),
        handed_over=sum(any("took over" in note for note in r.notes) for r in results),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sys.stdout.buffer.write(pickle.dumps(measure(*pickle.load(sys.stdin.buffer))))

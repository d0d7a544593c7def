"""Fills a cold kernel cache with one process for each of pytest's workers.

Left to the library, each worker would start a process for each module of kernels, and every one of
those would import the package and set up the compiler again.
"""

import os
import subprocess
import sys
from contextlib import suppress

from pyomo_stepcvx._numerics.compiled import _lock_file, fill_cache
from pyomo_stepcvx._numerics.kernel_cache import PACKAGE


def never_compiled():
    """The largest come first, so that the processes end at about the same time."""
    paths = [path for path in PACKAGE.rglob("*.py") if b"\ndef warm_up(" in path.read_bytes()]
    paths.sort(key=lambda path: -sum(own.stat().st_size for own in path.parent.glob("*.py")))
    names = [".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts) for path in paths]
    return [name for name in names if not _lock_file(name).exists()]


def take_a_share():
    """What this leaves undone, or a failure here, is met again when the kernels are loaded."""
    if never_compiled():
        paths = os.pathsep.join(filter(None, sys.path))
        subprocess.run([sys.executable, "-m", __name__], env={**os.environ, "PYTHONPATH": paths})


if __name__ == "__main__":
    for name in never_compiled():
        with suppress(FileExistsError):
            _lock_file(name).touch(exist_ok=False)
            fill_cache(name)

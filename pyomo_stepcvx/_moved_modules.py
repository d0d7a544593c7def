"""The module paths that pickles from version 0.1.0 name, and where their contents are now.

A pickle names each class and function by its module. When one of those moves, list it here.
"""

import sys
from importlib import import_module
from types import ModuleType

_MOVED = {
    "_core.errors": ("_model.errors", "ModelError ModelWarning SolverError TooLargeError"),
    "_core.solution": ("_model.solution", "Status"),
    "_reformulate.writing": ("_write.guard", "_zero_if_unchanged"),
}


def _register() -> None:
    for old, (new, names) in _MOVED.items():
        path = f"{__package__}.{old}"
        for name in (path.rpartition(".")[0], path):
            sys.modules.setdefault(name, ModuleType(name))
        home = import_module(f"{__package__}.{new}")
        vars(sys.modules[path]).update({name: getattr(home, name) for name in names.split()})


_register()

"""Copies of kernels that Python runs, which checks their indices and counts their lines."""

import importlib
import pkgutil
from types import FunctionType, SimpleNamespace

from numba.extending import is_jitted


def modules_of(*packages):
    return [
        importlib.import_module(f"{package.__name__}.{module.name}")
        for package in packages
        for module in pkgutil.iter_modules(package.__path__)
    ]


def rebuilt(modules, replacements=(), decorate=lambda function: function):
    """Every kernel by name, each calling the others' copies. The originals are not touched."""
    scopes, copies = {module.__name__: dict(vars(module)) for module in modules}, {}
    for scope in scopes.values():
        for name, value in scope.items():
            if name in replacements:
                scope[name] = replacements[name]
            elif is_jitted(value):
                if value not in copies:
                    source = value.py_func
                    copy = FunctionType(source.__code__, scopes[source.__module__])
                    copies[value] = decorate(copy)
                scope[name] = copies[value]
    by_name = {kernel.__name__: copy for kernel, copy in copies.items()}
    assert len(by_name) == len(copies), "Two kernels have one name."
    return SimpleNamespace(**by_name)

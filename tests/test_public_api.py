"""The public names and signatures are promises. Add to public_api.txt; never take away."""

import inspect
from pathlib import Path

import pyomo.environ as pyo

import pyomo_stepcvx as sc
from pyomo_stepcvx import svm, tables


def signature(function):
    found = inspect.signature(function)
    parameters = [
        p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"
    ]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def own_members(kind):
    """The public methods and properties that this package, not a base library, defines."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("pyomo_stepcvx")]
    for name in sorted({name for base in ours for name in vars(base) if not name.startswith("_")}):
        member = getattr(kind, name)
        yield name + (signature(member) if inspect.isfunction(member) else "")


def public_api():
    estimators = ["ConicSVC", "ConicSVCCV"]
    for module, names in (
        (sc, sc.__all__),
        (svm, {*svm.__all__, *estimators}),
        (tables, tables.__all__),
    ):
        for name in sorted(names):
            item, full = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isfunction(item):
                yield full + signature(item)
                continue
            ours = getattr(item.__init__, "__module__", "").startswith("pyomo_stepcvx")
            yield full + (signature(item.__init__) if ours else "")
            members = own_members(getattr(item, "_scalar", item))
            yield from (f"{full}.{member}" for member in members if not member.startswith("set_"))


def test_names_and_signatures_are_as_pinned():
    pinned = (Path(__file__).parent / "public_api.txt").read_text("utf-8").splitlines()
    assert list(public_api()) == pinned


def test_nothing_else_is_public():
    for module in (sc, tables):
        extra = {name for name in vars(module) if not name.startswith("_")} - set(module.__all__)
        assert extra <= {"svm", "tables"}


def test_the_plugins_are_registered():
    assert "stepcvx" in pyo.SolverFactory
    assert "stepcvx.convexify" in pyo.TransformationFactory

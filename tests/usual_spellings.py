"""One problem in every usual spelling.

A row spelling states `g <= 0` unless a price is paid, and returns the 0 or 1 that counts it. A cost
spelling takes the rows `w` whose squares add up to the cost, and returns that cost.
"""

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, complements

from tests.models import M, dot

BOX = 20


def binary(b):
    b.z = pyo.Var(domain=pyo.Binary)
    return b.z


def rows(b, *comparisons):
    b.rows = pyo.Constraint(range(len(comparisons)), rule=lambda _, k: comparisons[k])


def plain(b, g):
    rows(b, g <= M * binary(b))
    return b.z


def slack(b, g):
    b.s = pyo.Var(domain=pyo.NonNegativeReals)
    rows(b, g <= b.s, b.s <= M * binary(b))
    return b.z


def scaled_slack(b, g):
    b.s = pyo.Var(bounds=(0, 1e-6 * M))
    rows(b, 1e-9 * g <= 1e-3 * b.s, 1e4 * b.s <= 1e-2 * M * binary(b))
    return b.z


def chain_of_slacks(b, g):
    b.s, b.t, b.y = pyo.Var(), pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 1))
    rows(b, g <= b.s, b.s <= 3 * b.t, 3 * b.t <= M * b.y, b.y <= binary(b))
    return b.z


def chain_of_binaries(b, g):
    b.y = pyo.Var(domain=pyo.Binary)
    rows(b, g <= M * b.y, b.y <= binary(b))
    return b.z


def split(b, g):
    b.up, b.down = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    rows(b, g == b.up - b.down, b.up <= M * binary(b))
    return b.z


def semicontinuous(b, g):
    b.s = pyo.Var(bounds=(0, M))
    rows(b, g <= b.s, b.s <= M * binary(b), b.s >= 2 * b.z)
    return b.z


def piecewise(form, kind="EQ", domain=pyo.Reals):
    def spell(b, g):
        b.g, b.fee = pyo.Var(bounds=(-M, M)), pyo.Var(domain=domain)
        rows(b, b.g == g)
        points = {"pw_pts": [-M, -1, 0, 0, M], "f_rule": [0, 0, 0, 1, 1]}
        b.step = pyo.Piecewise(b.fee, b.g, pw_constr_type=kind, pw_repn=form, **points)
        return b.fee

    return spell


def disjunction(b, g):
    b.either = Disjunction(expr=[[g <= 0], []])
    return b.either.disjuncts[1].binary_indicator_var


def logic(b, g):
    b.met, b.missed = Disjunct(), Disjunct()
    b.met.row = pyo.Constraint(expr=g <= 0)
    b.either = Disjunction(expr=[b.met, b.missed])
    b.paid = pyo.BooleanVar()
    b.paid.associate_binary_var(binary(b))
    b.missed.pays = pyo.LogicalConstraint(expr=b.paid)
    return b.z


def implication(b, g):
    b.paid = pyo.BooleanVar()
    b.paid.associate_binary_var(binary(b))
    b.rule = pyo.LogicalConstraint(expr=(~b.paid).implies(g <= 0))
    return b.z


def sos1(b, g):
    b.pair = pyo.Var(["excess", "met"], bounds=(0, None))
    b.pair["met"].domain = pyo.Binary
    rows(b, g <= b.pair["excess"])
    b.one = pyo.SOSConstraint(var=b.pair, sos=1)
    return 1 - b.pair["met"]


def complementarity(b, g):
    b.s = pyo.Var()
    rows(b, g <= b.s)
    b.pair = Complementarity(expr=complements(b.s >= 0, binary(b) <= 1))
    return b.z


def product_of_binaries(b, g):
    return plain(b, g) ** 3


def expr_if(b, g):
    return pyo.Expr_if(IF=g <= 0, THEN=0, ELSE=1)


def strict_expr_if(b, g):
    return pyo.Expr_if(IF=g > 0, THEN=3, ELSE=2) - 2


def defined_expr_if(b, g):
    rows(b, binary(b) == expr_if(b, g))
    return b.z


def squares(m, w):
    return sum(row**2 for row in w)


def defined_cost(m, w):
    m.part = pyo.Var(range(len(w)))
    m.parts = pyo.Constraint(range(len(w)), rule=lambda m, k: m.part[k] == w[k] ** 2)
    m.total = pyo.Var(domain=pyo.NonNegativeReals)
    m.adds_up = pyo.Constraint(expr=m.total == sum(m.part.values()))
    return m.total


def cone(m, w):
    m.t, m.two = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(2, 2))
    m.cone = pyo.Constraint(expr=squares(m, w) <= m.t * m.two)
    return 2 * m.t


def derivatives(m, w):
    """The rows are the rates of change of a state, in steps of 1."""
    m.time = ContinuousSet(bounds=(0, len(w)))
    m.state = pyo.Var(m.time)
    m.rate = DerivativeVar(m.state)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=len(w))
    m.state[0].fix(0)
    m.drive = pyo.Constraint(range(len(w)), rule=lambda m, k: m.rate[k + 1] == w[k])
    return sum(m.rate[k + 1] ** 2 for k in range(len(w)))


def written(case, row=plain, cost=squares):
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(len(case.a)), bounds=(-BOX, BOX))
    m.scenario = pyo.Block(range(len(case.b)))
    paid = [row(b, dot(case.A[i], m.w) + float(case.b[i])) for i, b in m.scenario.items()]
    m.budget = pyo.Constraint(expr=sum(paid) <= case.budget)
    curved = cost(m, [dot(root, m.w) for root in np.linalg.cholesky(case.Q).T])
    m.cost = pyo.Objective(expr=curved + dot(case.a, m.w) + dot(case.c, paid))
    return m


def after(transformation, row):
    return lambda case: pyo.TransformationFactory(transformation).create_using(written(case, row))


def in_kernel(case):
    m = pmo.block()
    m.w = pmo.variable_list(pmo.variable(lb=-BOX, ub=BOX) for _ in case.a)
    m.z = pmo.variable_list(pmo.variable(domain=pmo.Binary) for _ in case.b)
    m.inner = pmo.block()
    m.inner.rows = pmo.matrix_constraint(
        np.c_[case.A, -M * np.eye(len(case.b))], ub=-case.b, x=[*m.w, *m.z]
    )
    m.budget = pmo.linear_constraint(variables=m.z, coefficients=[1] * len(m.z), ub=case.budget)
    curved = squares(m, [dot(root, m.w) for root in np.linalg.cholesky(case.Q).T])
    m.cost = pmo.objective(curved + dot(case.a, m.w) + dot(case.c, m.z))
    return m


def by_row(row):
    return lambda case: written(case, row)


def by_cost(cost):
    return lambda case: written(case, cost=cost)


# Each with the words in which `explain` names it.
USUAL = {
    "slack": (by_row(slack), "slack variables"),
    "scaled slack": (by_row(scaled_slack), "slack variables"),
    "chain of slacks": (by_row(chain_of_slacks), "slack variables"),
    "chain of binaries": (by_row(chain_of_binaries), "only follow a binary"),
    "split": (by_row(split), "slack variables"),
    "semicontinuous": (by_row(semicontinuous), "slack variables"),
    **{
        f"Piecewise {form}": (by_row(piecewise(form)), "Piecewise")
        for form in ("SOS2", "CC", "DCC", "LOG", "DLOG", "INC")
    },
    "Piecewise below": (by_row(piecewise("SOS2", "LB")), "Piecewise"),
    "Piecewise on a binary": (by_row(piecewise("INC", domain=pyo.Binary)), "Piecewise"),
    "gdp.hull": (after("gdp.hull", disjunction), "hull of a disjunction"),
    "gdp.bigm": (after("gdp.bigm", disjunction), "big-M"),
    "logic in a Disjunct": (by_row(logic), "LogicalConstraint"),
    "implication": (by_row(implication), "LogicalConstraint"),
    "SOS1": (by_row(sos1), "SOSConstraint"),
    "complementarity": (by_row(complementarity), "Complementarity"),
    "product of binaries": (by_row(product_of_binaries), "products with a binary"),
    "Expr_if": (by_row(expr_if), "Expr_if"),
    "strict Expr_if": (by_row(strict_expr_if), "Expr_if"),
    "defined Expr_if": (by_row(defined_expr_if), "Expr_if"),
    "defined cost": (by_cost(defined_cost), "define a convex cost"),
    "cone": (by_cost(cone), "cones"),
    "dae": (by_cost(derivatives), "ContinuousSet"),
    "kernel": (in_kernel, "pyomo.kernel"),
}

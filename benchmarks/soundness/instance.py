"""A small model as plain numbers, and its spelling in Pyomo."""

import math
from dataclasses import dataclass, field

import pyomo.environ as pyo

import pyomo_stepcvx as sc


@dataclass
class Variable:
    """A continuous variable. A move of `unit` changes its rows by about 1."""

    lower: float = -math.inf
    upper: float = math.inf
    cost: float = 0.0
    unit: float = 1.0


@dataclass
class Binary:
    """Its cost and its weight in the budget are never negative."""

    cost: float = 0.0
    weight: float = 1.0


@dataclass
class Row:
    """`slopes · x <= side`. With an `owner`, that binary being other than `when` adds `big_m`."""

    slopes: dict[int, float]
    side: float
    owner: int | None = None
    when: int = 0
    big_m: float = math.inf


@dataclass
class Square:
    """`weight (slopes · x - target)²`."""

    weight: float
    slopes: dict[int, float]
    target: float = 0.0


@dataclass
class Instance:
    """Minimise the squares and the costs. With a `sense` of -1, maximise their negative.

    Every feasible pattern of the binaries extends one of the partial patterns in `starts`.
    """

    variables: list[Variable] = field(default_factory=list)
    binaries: list[Binary] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    squares: list[Square] = field(default_factory=list)
    budget: float = math.inf
    sense: int = 1
    starts: list[dict[int, int]] = field(default_factory=lambda: [{}])
    traits: list[str] = field(default_factory=list)

    def add_variable(self, **fields):
        self.variables.append(Variable(**fields))
        return len(self.variables) - 1

    def add_binary(self, **fields):
        self.binaries.append(Binary(**fields))
        return len(self.binaries) - 1

    @property
    def steps(self):
        return [row for row in self.rows if row.owner is not None]


def written(instance):
    """The Pyomo model, with variables `x` and binaries `z`."""
    m = pyo.ConcreteModel()
    bounds = [(variable.lower, variable.upper) for variable in instance.variables]
    m.x = pyo.Var(range(len(bounds)), bounds=lambda m, j: bounds[j])
    m.z = pyo.Var(range(len(instance.binaries)), domain=pyo.Binary)
    m.rows = pyo.ConstraintList()

    def dot(slopes):
        return sum(slope * m.x[j] for j, slope in slopes.items())

    for i, row in enumerate(instance.rows):
        if row.owner is None:
            m.rows.add(dot(row.slopes) <= row.side)
            continue
        literal = 1 - m.z[row.owner] if row.when else m.z[row.owner]
        if row.big_m < math.inf:
            m.rows.add(dot(row.slopes) - row.big_m * literal <= row.side)
        else:
            m.add_component(f"step{i}", sc.StepPenalty(expr=dot(row.slopes) - row.side, z=literal))
    binaries = list(zip(instance.binaries, m.z.values(), strict=True))
    if instance.budget < math.inf:
        m.rows.add(sum(b.weight * z for b, z in binaries if b.weight) <= instance.budget)
    cost = (
        sum(s.weight * (dot(s.slopes) - s.target) ** 2 for s in instance.squares)
        + dot({j: v.cost for j, v in enumerate(instance.variables) if v.cost})
        + sum(b.cost * z for b, z in binaries if b.cost)
    )
    m.cost = pyo.Objective(expr=instance.sense * cost, sense=instance.sense)
    return m

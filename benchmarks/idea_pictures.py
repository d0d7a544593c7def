"""Draw the pictures of docs/idea.md: python benchmarks/idea_pictures.py"""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import pyomo_stepcvx as sc
from pyomo_stepcvx.svm import cardinality_model, make_outliers

IMAGES = Path(__file__).parents[1] / "docs" / "images"
ORANGE, BLUE, GREEN = "#D55E00", "#0072B2", "#009E73"
PRICE, TARGET = 3, 2


def step_beside_objective(stand_ins):
    """The page's example, with the step replaced by each of `(label, colour, function of x)`."""
    figure = Figure((10, 3.9), layout="constrained")
    step, total = figure.subplots(1, 2)
    for x, price in ((np.linspace(-1.5, 0), 0), (np.linspace(0, 4.5), PRICE)):
        step.plot(x, price + 0 * x, color="black", lw=2.5, label="the step" if price else None)
        total.plot(TARGET - x, (TARGET - x) ** 2 + price, color="black", lw=2.5)
    step.plot([0, 0], [0, PRICE], ":", color="black")
    total.plot([TARGET] * 2, [TARGET**2, TARGET**2 + PRICE], ":", color="black")
    total.annotate("optimum 3", (0, PRICE), (0, 10), textcoords="offset points", ha="center")
    x = np.linspace(-1.5, 4.5, 601)
    w = TARGET - x
    for label, colour, stand_in in stand_ins:
        values = w**2 + stand_in(x)
        step.plot(x, stand_in(x), color=colour, label=label)
        total.plot(w, values, color=colour, label=f"bound {values.min():.2f}")
        total.plot(w[values.argmin()], values.min(), "o", color=colour)
    step.set(title="The price of falling short", xlabel="shortfall x = 2 − w", ylim=(-0.8, 5))
    total.set(title="The whole objective", xlabel="w", xlim=(-2, 3), ylim=(-0.5, 9))
    step.legend(loc="upper left", frameon=False, ncols=2)
    total.legend(loc="lower right", frameon=False)
    return figure


def big_m():
    return step_beside_objective(
        (f"M = {m}", colour, lambda x, m=m: PRICE * x.clip(0) / m)
        for m, colour in ((5, BLUE), (100, ORANGE))
    )


def parabola():
    return step_beside_objective(
        (f"d = {d}", colour, lambda x, d=d: 2 * np.sqrt(PRICE * d) * x - d * x**2)
        for d, colour in ((0.1, BLUE), (0.75, GREEN))
    )


def lift():
    figure = Figure((10, 3.9), layout="constrained")
    plane, cost = figure.subplots(1, 2)
    x, square = np.meshgrid(np.linspace(-1.5, 3, 700), np.linspace(0.001, 9, 700))
    least_z = np.where(square >= x**2, x.clip(0) ** 2 / square, np.nan)
    colours = plane.pcolormesh(x, square, least_z, cmap="Blues", vmin=-0.1, vmax=1)
    figure.colorbar(colours, ticks=[0, 0.5, 1]).ax.set(ylim=(0, 1), title="least z")
    plane.plot(x[0], x[0] ** 2, color="black", lw=2.5, label="true points: X = x²")
    plane.annotate("", (2, 7.5), (2, 4), arrowprops={"arrowstyle": "->", "color": ORANGE, "lw": 2})
    plane.plot(2, 4, "o", color=ORANGE)
    plane.set(title="Leaving the curve lowers z", xlabel="x", ylabel="X, which stands for x²")
    plane.legend(loc="upper left")

    excess = np.linspace(0, 3.5)
    paid = PRICE * TARGET**2 / (TARGET**2 + excess)
    cost.stackplot(excess, paid, excess, colors=["#9ecae1", "#f5c6a0"])
    cost.text(1.5, 1, "3z falls", ha="center")
    cost.text(2.3, 2.9, "W rises", ha="center")
    cost.plot(excess, paid + excess, color="black", label="objective W + 3z")
    cost.set(title="... but is paid for (here at w = 0)", xlabel="X − x², along the arrow")
    cost.set_ylabel("cost")
    cost.margins(x=0)
    cost.legend(loc="upper left", frameon=False)
    return figure


@dataclass
class SearchNode:
    bound: float
    children: list = field(default_factory=list)

    @property
    def size(self):
        return 1 + sum(child.size for child in self.children)


def search(model, order, optimum):
    """Branch on the free row that is missed by most, until each bound reaches the optimum."""
    result = sc.relax(model, order=order)
    node = SearchNode(np.inf if result.status == "infeasible" else result.bound)
    if node.bound < optimum * 0.999:
        free = [row for row, z in model.miss.z.items() if not z.fixed]
        w = np.array([w.value for w in model.w.values()])
        z = model.miss.z[min(free, key=lambda row: model.signed_points[row] @ w)]
        for value in (0, 1):
            z.fix(value)
            node.children.append(search(model, order, optimum))
        z.unfix()
    return node


def draw_node(axes, node, first_leaf, optimum):
    """Leaves stand side by side, and each node at the height of its bound. Returns its place."""
    places, leaves = [], first_leaf
    for child in node.children:
        places.append(draw_node(axes, child, leaves, optimum))
        leaves += (child.size + 1) // 2
    across = np.mean([place[0] for place in places]) if places else first_leaf
    height = min(max(node.bound / optimum, 0), 1)
    for place in places:
        axes.plot([across, place[0]], [height, place[1]], color="grey", lw=0.8, zorder=1)
    axes.scatter(across, height, s=22, color=BLUE if places else GREEN, zorder=2)
    return across, height


def tree():
    X, y = make_outliers(16, 10, outliers="none", sigma=1.0, random_state=0)
    optimum = sc.solve(cardinality_model(X, y, 5)).objective
    figure = Figure((10, 3.9), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, name, order, m in zip(
        panels, ("Big-M", "The lift"), (0, 1), (100, None), strict=True
    ):
        model = cardinality_model(X, y, 5, big_m=m)
        model.signed_points = y[:, None] * np.c_[np.ones(len(y)), X]
        root = search(model, order, optimum)
        draw_node(axes, root, 0, optimum)
        axes.axhline(1, color=GREEN, lw=0.8, zorder=0)
        axes.set(title=f"{name}: {root.size} nodes", xticks=[])
    panels[0].set_ylabel("a node's bound")
    panels[0].set_yticks([0, 0.5, 1], ["0", "half", "optimum"])
    return figure


if __name__ == "__main__":
    for picture in (big_m, parabola, lift, tree):
        picture().savefig(IMAGES / f"idea_{picture.__name__}.png", dpi=110)

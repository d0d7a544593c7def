"""The models of `benchmarks.stock`, by name: `MODELS["commitment_10x24"].build()`.

Every third one is held out: do not tune on it. Add new ones at the end, so that none changes sides.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from benchmarks.stock import files, operations
from benchmarks.stock import finance_and_statistics as statistics


@dataclass(frozen=True)
class Model:
    name: str
    function: Callable
    arguments: dict
    held_out: bool

    @property
    def part(self):
        return "held-out" if self.held_out else "tuning"

    @property
    def needs_data(self):
        return self.function.__module__ == files.__name__

    @property
    def recipe(self):
        return f"{self.function.__name__}({self.arguments})"

    def build(self, data=None):
        """A fresh Pyomo model. `data` is the folder that `files.py` describes."""
        if self.needs_data and data is None:
            raise ValueError(f"The model {self.name} reads public data. Pass its folder.")
        return self.function(*[Path(data)] if self.needs_data else [], **self.arguments)


def _of(function, **arguments):
    return function, arguments


_RECIPES = {
    "commitment_10x6": _of(operations.unit_commitment, units=10, hours=6),
    "commitment_10x24": _of(operations.unit_commitment, units=10, hours=24),
    "commitment_ramps": _of(operations.unit_commitment, units=12, hours=18, ramps=True, seed=1),
    "commitment_linear": _of(operations.unit_commitment, units=20, hours=24, quadratic=False),
    "facility_25x60": _of(operations.facility_location, sites=25, customers=60),
    "facility_30x80": _of(operations.facility_location, sites=30, customers=80, seed=1),
    "facility_squares_7x27": _of(
        operations.facility_location, sites=7, customers=27, quadratic=True
    ),
    "facility_squares_12x30": _of(
        operations.facility_location, sites=12, customers=30, quadratic=True
    ),
    "layout_8": _of(operations.plant_layout, units=8),
    "layout_9": _of(operations.plant_layout, units=9, seed=1),
    "layout_strip": _of(operations.strip_packing, pieces=9),
    "lots_linear": _of(operations.lot_sizing, items=8, periods=16, load=0.75),
    "lots_many_items": _of(operations.lot_sizing, items=45, periods=24),
    "lots_squares_3x14": _of(operations.lot_sizing, items=3, periods=14, quadratic=True),
    "lots_squares_6x12": _of(operations.lot_sizing, items=6, periods=12, quadratic=True),
    "portfolio_tiny_risk": _of(statistics.frontier_point, assets=31, held=10, risk_weight=1e-6),
    "portfolio_cardinality": _of(statistics.least_variance, assets=90, held=8),
    "portfolio_buy_in": _of(statistics.least_variance, assets=95, buy_in=0.08, seed=1),
    "portfolio_factors": _of(statistics.least_variance, assets=120, held=12, factors=True, seed=2),
    "subset_40": _of(statistics.best_subset, points=150, features=40, k=8),
    "subset_priced": _of(
        statistics.best_subset, points=100, features=45, k=8, residuals=True, priced=True
    ),
    "subset_200_residuals": _of(
        statistics.best_subset, points=200, features=30, k=8, residuals=True
    ),
    "subset_400_residuals": _of(
        statistics.best_subset, points=400, features=20, k=6, residuals=True
    ),
    "control_switched": _of(operations.switched_control, steps=25),
    "control_2_obstacles": _of(operations.obstacle_avoidance, steps=14, obstacles=2),
    "control_3_obstacles": _of(operations.obstacle_avoidance, steps=20, obstacles=3),
    "control_least_thrust": _of(operations.least_thrust, steps=20),
    "chance_best_return": _of(statistics.generated_best_return, weeks=200, assets=20, bad_weeks=14),
    "chance_transport": _of(operations.chance_transport, depots=5, shops=20, scenarios=110),
    "chance_knapsack": _of(operations.chance_knapsack, items=20, knapsacks=5, scenarios=100),
    "chance_production": _of(operations.chance_production, periods=12, scenarios=200),
    "svm_separable": _of(statistics.svm, points=300, features=24),
    "svm_flipped": _of(statistics.svm, points=80, features=8, flipped=6),
    "hang_seng_best_return": _of(files.hang_seng_best_return, loss=3.0, bad_weeks=24),
    "slay05m": _of(files.minlplib, name="slay05m"),
    "hang_seng_tracking": _of(files.hang_seng_tracking, held=6),
    "squfl010-025": _of(files.minlplib, name="squfl010-025"),
    "meanvarx": _of(files.minlplib, name="meanvarx"),
    "slay07m": _of(files.minlplib, name="slay07m"),
}
MODELS = {
    name: Model(name, *recipe, held_out=number % 3 == 2)
    for number, (name, recipe) in enumerate(_RECIPES.items())
}

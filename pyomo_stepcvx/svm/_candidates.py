"""The candidates of a cross-validation, and their trial on one split."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx.svm._planes import Plane, budget_path, hinge_path
from pyomo_stepcvx.svm._selection import smoothed_error, validation_errors
from pyomo_stepcvx.svm._training import Fit, Training, budget

# From a basis, slopes and intercepts, and from the validation rows, to a score.
Scorer = Callable[[Any, Floats, Floats, Any, Ints, Floats], float]


@dataclass(frozen=True, eq=False)
class CandidatePath:
    """One method, with values of its parameter. The other fields are the relaxation's."""

    method: str
    values: Any
    order: int
    solver: str
    time_limit: float | None

    def parameters(self, value: float) -> dict[str, Any]:
        own: dict[str, dict[str, Any]]
        own = {"hinge": {"penalty": value}, "trimmed": {"k": None, "penalty": value}}
        return {"method": self.method, **own.get(self.method, {"k": value})}

    def fits(self, training: Training) -> Iterator[Fit]:
        if self.method == "trimmed":
            return training.trimmed(next(self._relaxations(training, [None])), self.values)
        if self.method == "hinge":
            paths = [hinge_path(points, self.values) for points in training.problems]
            return map(training.as_solved, zip(*paths, strict=True))
        return map(training.as_solved, self._relaxations(training, self.values))

    def _relaxations(self, training: Training, budgets: Any) -> Iterator[tuple[Plane, ...]]:
        settings = (self.order, self.solver, self.time_limit)
        paths = [
            budget_path(points, [budget(k, points) for k in budgets], *settings)
            for points in training.problems
        ]
        return zip(*paths, strict=True)


@dataclass(frozen=True, eq=False)
class Trial:
    """How one candidate did on one split. A failed solve leaves NaN."""

    seconds: float
    error: float = np.nan
    soft_error: float = np.nan
    score: float = np.nan
    fit: Fit | None = None


@dataclass(frozen=True, eq=False)
class Fold:
    """A split's training set, and its validation rows."""

    training: Training
    X: Any
    codes: Ints
    weight: Floats

    def validate(
        self, path: CandidatePath, scorer: Scorer | None, smooth: bool, keep_fits: bool
    ) -> list[Trial]:
        basis = self.training.basis
        features = self.X if basis is None else basis(self.X)
        trials, began = [], time.monotonic()
        for fit in path.fits(self.training):
            if fit.w is None:
                trials.append(Trial(time.monotonic() - began))
            else:
                slopes, intercepts = self.training.coefficients(fit.w)
                scores = features @ slopes.T + intercepts
                error, soft = validation_errors(scores, self.codes, self.weight)
                if smooth:
                    soft = smoothed_error(scores, self.codes, self.weight)
                score = 1 - error
                if scorer is not None:
                    score = scorer(basis, slopes, intercepts, self.X, self.codes, self.weight)
                kept = fit if keep_fits else None
                trials.append(Trial(time.monotonic() - began, error, soft, score, kept))
            began = time.monotonic()
        return trials

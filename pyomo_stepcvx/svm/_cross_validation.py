"""`ConicSVCCV`."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import check_cv
from sklearn.utils.parallel import Parallel, delayed
from tqdm.auto import tqdm

from pyomo_stepcvx._api.call import check_nonnegative, check_whole
from pyomo_stepcvx._model.errors import ModelError, SolverError
from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx.svm._linear import LinearClassifier, check_flag, each_plane
from pyomo_stepcvx.svm._planes import Plane, budget_path, hinge_path
from pyomo_stepcvx.svm._selection import budget_grid, penalty_grid, ranking, validation_errors
from pyomo_stepcvx.svm._training import Training, budget

# Fixed, so that the answer does not depend on the number of workers.
_VALUES_IN_A_TASK = 10


class ConicSVCCV(LinearClassifier):
    """The best of a path of `ConicSVC` budgets and a path of hinge SVMs, by cross-validation.

    The defaults are the paper's best method, hinge + conic1. The candidate with the least
    validation error wins; among equals, the one with the fewest points near or over the boundary.

    Args:
        budgets: How many values of `k` to try, evenly spaced from none to half of the points; or
            a list of them. 0 leaves only the hinge SVM.
        penalties: How many penalties to try in the hinge SVM, problem (8), as `β / (1 - β)` with
            `β` evenly spaced in (0, 1); or a list of them. 0 leaves only `ConicSVC`.
        cv: A number of stratified folds, a scikit-learn splitter, or a list of `(train,
            validation)` row numbers. A list of one pair is a fixed validation split.
        refit: Fit the winner again on all the rows. `False` needs a single split, and keeps the
            plane of its training rows, as the paper does.
        order: As in `ConicSVC`, as are the next four.
        solver: For the budgets. The hinge SVM is a quadratic program, solved by Clarabel.
        time_limit: Seconds for each solve of a budget.
        scale: The scaling is taken from each split's training rows.
        class_weight: Weights also count in the validation error.
        n_jobs: Workers, as in joblib. Under `joblib.parallel_config(backend="dask")` they are
            a Dask cluster's.
        progress: Show a progress bar.

    Attributes:
        cv_results_: A DataFrame with a row for each candidate: `method`, `k` or `penalty`, the
            validation `error` and `soft_error` (means over the splits), `error_std`, the `rank`,
            the `seconds` in all, and each split's error. A failed solve leaves NaN.
        best_index_: The winner's row there.
        best_params_: Its `method`, and its `k` or `penalty`.

    It has the attributes of `ConicSVC` too. If a hinge SVM wins, `bound_` is that of problem (8),
    `outlier_score_` is the hinge loss capped at 1, and `k_`, `d_` and `penalty_` are `None`.
    """

    def __init__(
        self,
        *,
        budgets: Any = 50,
        penalties: Any = 50,
        cv: Any = 5,
        refit: bool = True,
        order: int = 1,
        solver: str = "auto",
        time_limit: float | None = None,
        scale: bool = True,
        class_weight: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> None:
        self.budgets = budgets
        self.penalties = penalties
        self.cv = cv
        self.refit = refit
        self.order = order
        self.solver = solver
        self.time_limit = time_limit
        self.scale = scale
        self.class_weight = class_weight
        self.n_jobs = n_jobs
        self.progress = progress

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> "ConicSVCCV":
        """Choose a candidate and fit it. `groups` goes to the splitter.

        Raises:
            ModelError: A parameter or the data cannot be used.
            SolverError: The solver cannot run, or no candidate was solved on every split.
        """
        X, codes, weight = self._begin_fit(X, y, sample_weight)
        check_flag("refit", self.refit)
        paths = self._paths()
        splits = list(check_cv(self.cv, codes, classifier=True).split(X, codes, groups))
        if not splits or (len(splits) > 1 and not self.refit):
            raise ModelError(
                f"cv gives {len(splits)} splits. Give at least one; with refit=False, exactly one."
            )
        folds = [self._fold(X, codes, weight, *split) for split in splits]
        trials = self._validate(paths, folds)
        measured = [(*trial.errors, trial.seconds) for trial in trials]
        self.cv_results_ = _table(paths, np.reshape(measured, (len(folds), -1, 3)))
        self.best_index_ = int(self.cv_results_["rank"].idxmin())

        path, value = [(path, value) for path in paths for value in path.values][self.best_index_]
        self.best_params_ = {"method": path.method, path.parameter: float(value)}
        if self.refit:
            training = self._training(X, codes, weight)
            planes = next(path.over([value]).planes(training))
        else:
            training, planes = folds[0].training, trials[self.best_index_].planes
        self._keep(training, planes, X, codes)
        conic = path.order is not None
        self.k_ = each_plane([budget(value, p) for p in training.problems]) if conic else None
        return self

    def _paths(self) -> list["_Path"]:
        penalties = _grid("penalties", self.penalties, penalty_grid)
        budgets = _grid("budgets", self.budgets, budget_grid)
        if not len(penalties) + len(budgets):
            raise ModelError("budgets and penalties are both empty. Give some of either.")
        if 0 in penalties:
            raise ModelError("At a penalty of 0 every coefficient would be 0. Give positive ones.")
        paths = [_Path(penalties), _Path(budgets, self.order, self.solver, self.time_limit)]
        return [
            path.over(path.values[start : start + _VALUES_IN_A_TASK])
            for path in paths
            for start in range(0, len(path.values), _VALUES_IN_A_TASK)
        ]

    def _fold(self, X: Floats, codes: Ints, weight: Floats, train: Any, test: Any) -> "_Fold":
        rows = np.arange(len(X))
        if not weight[rows[test]].any():
            raise ModelError("A split of cv has no validation point of positive weight. Drop it.")
        training = self._training(X, codes, weight * np.bincount(rows[train], minlength=len(X)))
        return _Fold(training, X[test], codes[test], weight[test])

    def _validate(self, paths: list["_Path"], folds: list["_Fold"]) -> list["_Trial"]:
        """Every candidate on the first fold, then on the second, and so on."""
        tasks = (delayed(fold.validate)(path, not self.refit) for fold in folds for path in paths)
        total = len(folds) * sum(len(path.values) for path in paths)
        trials: list[_Trial] = []
        with tqdm(total=total, unit="fit", disable=not self.progress) as bar:
            for part in Parallel(n_jobs=self.n_jobs, return_as="generator")(tasks):
                trials += part
                bar.update(len(part))
        return trials


@dataclass(frozen=True, eq=False)
class _Path:
    """Budgets for the relaxation of this order or, with no order, penalties for the hinge SVM."""

    values: Any
    order: int | None = None
    solver: str = "auto"
    time_limit: float | None = None

    @property
    def method(self) -> str:
        return "hinge" if self.order is None else f"conic{self.order}"

    @property
    def parameter(self) -> str:
        return "penalty" if self.order is None else "k"

    def over(self, values: Any) -> "_Path":
        return _Path(values, self.order, self.solver, self.time_limit)

    def planes(self, training: Training) -> Iterator[tuple[Plane, ...]]:
        """For each value, a plane for each two-class problem."""
        if self.order is None:
            paths = [hinge_path(points, self.values) for points in training.problems]
        else:
            settings = (self.order, self.solver, self.time_limit)
            paths = [
                budget_path(points, [budget(k, points) for k in self.values], *settings)
                for points in training.problems
            ]
        return zip(*paths, strict=True)


@dataclass(frozen=True, eq=False)
class _Trial:
    errors: tuple[float, float]
    seconds: float
    planes: tuple[Plane, ...]


@dataclass(frozen=True, eq=False)
class _Fold:
    training: Training
    X: Floats
    codes: Ints
    weight: Floats

    def validate(self, path: _Path, keep_planes: bool) -> list[_Trial]:
        trials, began = [], time.monotonic()
        for planes in path.planes(self.training):
            errors = (np.nan, np.nan)
            if all(plane.w is not None for plane in planes):
                slopes, intercepts = self.training.coefficients(planes)
                errors = validation_errors(self.X @ slopes.T + intercepts, self.codes, self.weight)
            trials.append(_Trial(errors, time.monotonic() - began, planes if keep_planes else ()))
            began = time.monotonic()
        return trials


def _grid(name: str, given: Any, default: Callable[[int], Floats]) -> Floats:
    if isinstance(given, Integral):
        check_whole(name, given)
        return default(int(given))
    if np.ndim(given) != 1:
        raise ModelError(f"{name} must be a number of values, or a list of them, not {given!r}.")
    for value in given:
        check_nonnegative(f"Each of {name}", value, finite=True)
    return np.array(given, dtype=float)


def _table(paths: list[_Path], measured: Floats) -> pd.DataFrame:
    errors, soft_errors, seconds = np.moveaxis(measured, -1, 0)
    failed = np.isnan(errors).any(axis=0)
    if failed.all():
        raise SolverError(
            "No candidate was solved on every split. Try scale=True, larger budgets, a longer "
            "time_limit or another solver; ConicSVC gives the reason for one budget."
        )
    if failed.any():
        warnings.warn(
            f"{failed.sum()} of {len(failed)} candidates were infeasible or not solved on some "
            "split, and were passed over. They have NaN in cv_results_.",
            FitFailedWarning,
            stacklevel=3,
        )
    candidates = [{"method": p.method, p.parameter: value} for p in paths for value in p.values]
    return pd.DataFrame(candidates, columns=["method", "k", "penalty"]).assign(
        error=errors.mean(axis=0),
        soft_error=soft_errors.mean(axis=0),
        error_std=errors.std(axis=0),
        rank=1 + np.argsort(ranking(errors.mean(axis=0), soft_errors.mean(axis=0))),
        seconds=seconds.sum(axis=0),
        **{f"split{number}_error": row for number, row in enumerate(errors)},
    )

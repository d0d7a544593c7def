"""`ConicSVCCV`."""

import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import FitFailedWarning
from sklearn.metrics import get_scorer, get_scorer_names
from sklearn.model_selection import check_cv
from sklearn.utils.parallel import Parallel, delayed
from tqdm.auto import tqdm

from pyomo_stepcvx._api.call import check_nonnegative, check_whole
from pyomo_stepcvx._model.errors import ModelError, SolverError
from pyomo_stepcvx._model.functions import Floats, Ints
from pyomo_stepcvx.svm._candidates import CandidatePath, Fold, Scorer, Trial
from pyomo_stepcvx.svm._classifier import ConicSVC
from pyomo_stepcvx.svm._linear import LinearClassifier, check_flag, each_plane
from pyomo_stepcvx.svm._selection import budget_grid, penalty_grid, ranking, trimmed_grid
from pyomo_stepcvx.svm._training import budget

_DEFAULT_VALUES = 50
# Beside the trimmed candidates, finer grids cost time and gain no accuracy.
_DEFAULT_STRIDE = 5


class ConicSVCCV(LinearClassifier):
    """The best of a path of `ConicSVC` budgets and a path of hinge SVMs, by cross-validation.

    Those two paths are the paper's best method, hinge + conic1. The candidate with the least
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
        solver: For the budgets. The hinge SVM has a solver of its own.
        time_limit: Seconds for each solve of a budget.
        scale: The scaling is taken from each split's training rows.
        class_weight: Weights also count in the validation error.
        n_jobs: Workers, as in joblib. Under `joblib.parallel_config(backend="dask")` they are
            a Dask cluster's.
        progress: Show a progress bar.
        scoring: A scikit-learn scorer or its name, such as `"roc_auc"`, to choose by instead.
        trim: Also try `ConicSVC(trim=True)` at nine penalties, and choose by a smoothed error,
            which is less noisy. `"auto"` does so unless `budgets`, `penalties`, `refit=False` or
            `scale=False` asks for the paper's method; and then tries only every fifth budget and
            penalty.
        kernel: As in `ConicSVC`, as are the rest.
        gamma: The kernel's coefficient.
        degree: The polynomial kernel's degree.
        coef0: The polynomial kernel's constant.
        n_components: The most rows that a kernel is built from.
        random_state: Chooses those rows.

    Attributes:
        cv_results_: A DataFrame with a row for each candidate: `method`, `k` or `penalty`, the
            validation `error`, `soft_error` and `score` (means over the splits), `error_std`, the
            `rank`, the `seconds` in all, and each split's error. A failed solve leaves NaN.
        best_index_: The winner's row there.
        best_params_: Its `method`, and its `k` or `penalty`.
        best_score_: Its mean validation score: the accuracy, unless `scoring` is set.

    It has the attributes of `ConicSVC` too. If a hinge SVM wins, `bound_` is that of problem (8),
    `outlier_score_` is the hinge loss capped at 1, and `k_`, `d_` and `penalty_` are `None`.
    """

    def __init__(
        self,
        *,
        budgets: Any = _DEFAULT_VALUES,
        penalties: Any = _DEFAULT_VALUES,
        cv: Any = 5,
        refit: bool = True,
        order: int = 1,
        solver: str = "auto",
        time_limit: float | None = None,
        scale: bool = True,
        class_weight: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
        scoring: Any = None,
        trim: bool | str = "auto",
        kernel: str = "linear",
        gamma: float | str = "scale",
        degree: int = 3,
        coef0: float = 1.0,
        n_components: int = 500,
        random_state: Any = 0,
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
        self.scoring = scoring
        self.trim = trim
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.n_components = n_components
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> "ConicSVCCV":
        """Choose a candidate and fit it. `groups` goes to the splitter.

        Raises:
            ModelError: A parameter or the data cannot be used.
            SolverError: The solver cannot run, or no candidate was solved on every split.
        """
        X, codes, weight = self._begin_fit(X, y, sample_weight)
        if len(self.classes_) == 1:
            raise ModelError(
                f"Only the class '{self.classes_[0]}' has rows of positive weight, so there is "
                "nothing to choose by. Give another class some weight."
            )
        check_flag("refit", self.refit)
        grids = (self.budgets, self.penalties)
        usual = all(isinstance(grid, Integral) and grid == _DEFAULT_VALUES for grid in grids)
        trims = self._trims(usual and self.refit)
        paths = self._paths(trims, _DEFAULT_STRIDE if trims and self.trim == "auto" else 1)
        scorer = self._scorer()
        splits = list(check_cv(self.cv, codes, classifier=True).split(X, codes, groups))
        if not splits or (len(splits) > 1 and not self.refit):
            raise ModelError(
                f"cv gives {len(splits)} splits. Give at least one; with refit=False, exactly one."
            )
        folds = [self._fold(X, codes, weight, *split) for split in splits]
        trials = self._validate(paths, folds, scorer, trims)
        self.cv_results_ = _table(paths, trials, by_soft_error=trims and scorer is None)
        self.best_index_ = int(self.cv_results_["rank"].idxmin())
        self.best_score_ = float(self.cv_results_["score"][self.best_index_])

        path, value = [(path, value) for path in paths for value in path.values][self.best_index_]
        self.best_params_ = path.parameters(float(value))
        training, fit = folds[0].training, trials[self.best_index_].fit
        if fit is None:
            training = self._training(X, codes, weight)
            fit = next(replace(path, values=[value]).fits(training))
        self._keep(training, fit, X, codes)
        self.k_ = None
        if "k" in self.best_params_:
            self.k_ = each_plane([budget(self.best_params_["k"], p) for p in training.problems])
        self._end_fit(codes)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "best_index_" in state and "best_score_" not in state:
            self.best_score_ = 1 - float(self.cv_results_["error"][self.best_index_])

    def _paths(self, trims: bool, stride: int) -> list[CandidatePath]:
        grids = {
            "hinge": _grid("penalties", self.penalties, penalty_grid)[::stride],
            f"conic{self.order}": _grid("budgets", self.budgets, budget_grid)[::stride],
            "trimmed": trimmed_grid() if trims else np.empty(0),
        }
        if not any(map(len, grids.values())):
            raise ModelError("budgets and penalties are both empty. Give some of either.")
        if 0 in grids["hinge"]:
            raise ModelError("At a penalty of 0 every coefficient would be 0. Give positive ones.")
        settings = (self.order, self.solver, self.time_limit)
        return [CandidatePath(name, grid, *settings) for name, grid in grids.items() if len(grid)]

    def _scorer(self) -> Scorer | None:
        if self.scoring is None:
            return None
        if not (callable(self.scoring) or self.scoring in get_scorer_names()):
            raise ModelError(
                f"scoring must be a scorer or the name of one, such as 'balanced_accuracy' or "
                f"'roc_auc', not {self.scoring!r}."
            )
        return partial(_score, get_scorer(self.scoring), self.classes_)

    def _fold(self, X: Any, codes: Ints, weight: Floats, train: Any, test: Any) -> Fold:
        rows = np.arange(len(codes))
        repeats = np.bincount(rows[train], minlength=len(codes))
        # A class that the split would never show is trained on, and not validated.
        unseen = (weight > 0) & ~np.isin(codes, codes[weight * repeats > 0])
        if weight[test].any() and unseen[test][weight[test] > 0].all():
            raise ModelError(
                f"In a split of cv, the class '{self.classes_[codes[unseen][0]]}' has no training "
                "point, and no other class is validated. Use fewer or stratified folds."
            )
        repeats[unseen], test = 1, rows[test][~unseen[test]]
        if not weight[test].any():
            raise ModelError("A split of cv has no validation point of positive weight. Drop it.")
        return Fold(self._training(X, codes, weight * repeats), X[test], codes[test], weight[test])

    def _validate(
        self, paths: list[CandidatePath], folds: list[Fold], scorer: Scorer | None, smooth: bool
    ) -> list[Trial]:
        """Every candidate on the first fold, then on the second, and so on."""
        settings = (scorer, smooth, not self.refit)
        tasks = (delayed(fold.validate)(path, *settings) for fold in folds for path in paths)
        total = len(folds) * sum(len(path.values) for path in paths)
        trials: list[Trial] = []
        with tqdm(total=total, unit="fit", disable=not self.progress or sys.stderr is None) as bar:
            for part in Parallel(n_jobs=self.n_jobs, return_as="generator")(tasks):
                trials += part
                bar.update(len(part))
        return trials


def _score(
    scorer: Any,
    classes: Any,
    basis: Any,
    slopes: Floats,
    intercepts: Floats,
    X: Any,
    codes: Ints,
    weight: Floats,
) -> float:
    """A scorer wants an estimator, so the candidate is dressed as one."""
    candidate = ConicSVC()
    candidate.classes_ = classes
    candidate._predict_with(basis, slopes, intercepts)
    weights = {"sample_weight": weight} if np.ptp(weight) else {}
    return float(scorer(candidate, X, classes[codes], **weights))


def _grid(name: str, given: Any, default: Callable[[int], Floats]) -> Floats:
    if isinstance(given, Integral):
        check_whole(name, given)
        return default(int(given))
    if np.ndim(given) != 1:
        raise ModelError(f"{name} must be a number of values, or a list of them, not {given!r}.")
    for value in given:
        check_nonnegative(f"Each of {name}", value, finite=True)
    return np.array(given, dtype=float)


def _table(paths: list[CandidatePath], trials: list[Trial], by_soft_error: bool) -> pd.DataFrame:
    candidates = [path.parameters(value) for path in paths for value in path.values]
    measured = [(t.error, t.soft_error, t.score, t.seconds) for t in trials]
    errors, soft_errors, scores, seconds = np.transpose(measured).reshape(4, -1, len(candidates))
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
    if np.isnan(score := scores.mean(axis=0)).all():
        raise ModelError(
            "scoring gave NaN for every candidate. Make sure that each split's validation rows "
            "hold every class, or choose another scorer."
        )
    soft_error = soft_errors.mean(axis=0)
    table = pd.DataFrame(candidates, columns=["method", "k", "penalty"])
    return table.astype({"k": float}).assign(
        error=errors.mean(axis=0),
        soft_error=soft_error,
        error_std=errors.std(axis=0),
        rank=1 + np.argsort(ranking(soft_error if by_soft_error else -score, soft_error)),
        seconds=seconds.sum(axis=0),
        **{f"split{number}_error": row for number, row in enumerate(errors)},
        score=score,
    )

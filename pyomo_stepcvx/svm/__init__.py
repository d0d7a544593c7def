"""Robust support vector machines with the 0-1 loss.

`ConicSVC` and `ConicSVCCV` need the `svm` extra, and load scikit-learn when first asked for.
"""

from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from pyomo_stepcvx.svm._datasets import flip_labels, make_outliers
from pyomo_stepcvx.svm._loss import phi_loss
from pyomo_stepcvx.svm._models import cardinality_model, penalized_model

if TYPE_CHECKING:
    from pyomo_stepcvx.svm._classifier import ConicSVC as ConicSVC
    from pyomo_stepcvx.svm._cross_validation import ConicSVCCV as ConicSVCCV

_ESTIMATORS = {"ConicSVC": "_classifier", "ConicSVCCV": "_cross_validation"}
_EXTRA = ("sklearn", "joblib", "tqdm")

__all__ = ["cardinality_model", "flip_labels", "make_outliers", "penalized_model", "phi_loss"]
# `import *` works without the extra too.
with suppress(ImportError, ValueError):
    if all(map(find_spec, _EXTRA)):
        __all__ += ["ConicSVC", "ConicSVCCV"]


def __getattr__(name: str) -> type:
    if name not in _ESTIMATORS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        return getattr(import_module(f"{__name__}.{_ESTIMATORS[name]}"), name)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in _EXTRA:
            raise
        raise ImportError(
            f"{name} needs the svm extra ({error}). Run: pip install scikit-learn tqdm"
        ) from error

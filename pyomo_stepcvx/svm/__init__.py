"""Robust support vector machines with the 0-1 loss."""

from pyomo_stepcvx.svm._datasets import flip_labels, make_outliers
from pyomo_stepcvx.svm._loss import phi_loss
from pyomo_stepcvx.svm._models import cardinality_model, penalized_model

__all__ = ["cardinality_model", "flip_labels", "make_outliers", "penalized_model", "phi_loss"]

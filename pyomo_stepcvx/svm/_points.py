"""The points of one two-class problem."""

from collections.abc import Callable
from typing import Any

from pyomo_stepcvx._model.functions import Floats, Ints


class Features:
    """A matrix that can make room for a solve, if there is a way to `remake` it."""

    def __init__(self, matrix: Any, remake: Callable[[], Any] | None = None) -> None:
        self._matrix, self._remake = matrix, remake

    @property
    def matrix(self) -> Any:
        if self._matrix is None and self._remake:
            self._matrix = self._remake()
        return self._matrix

    def put_aside(self) -> None:
        if self._remake:
            self._matrix = None


class Points:
    """Features, labels of ±1, and how many points each row counts as."""

    def __init__(self, X: Any, y: Ints, weight: Floats) -> None:
        self.features = X if isinstance(X, Features) else Features(X)
        self.y, self.weight = y, weight

    @property
    def X(self) -> Any:
        return self.features.matrix

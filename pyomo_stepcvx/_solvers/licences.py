"""The licences of one call: each is checked out at most once, when needed, and given back.

Nothing is remembered between calls, since a token server that was busy may be free again.
"""

from __future__ import annotations

import importlib
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from pyomo_stepcvx._model.errors import SolverError
from pyomo_stepcvx._model.program import Program

_PACKAGES = {
    "clarabel": "clarabel",
    "mosek": "mosek",
    "gurobi": "gurobipy",
    "scip": "pyscipopt",
    "highs": "highspy",
}
_LICENSED = ("gurobi", "mosek")


class LicenceRefused(SolverError):
    """A licence was not granted. The message is a clause about the solver, with no secret in it.

    Attributes:
        applies: Whether it would be refused for another program too.
        is_absent: No licence has been set up at all, which is no news to the user.
    """

    def __init__(
        self, clause: str, applies: Callable[[Program], bool] | None = None, is_absent: bool = False
    ) -> None:
        super().__init__(clause)
        self.applies, self.is_absent = applies, is_absent


class Licences:
    """Holds the environments that it opens until its outermost `with` ends."""

    def __init__(self, settings: Mapping[str, Mapping[str, Any]] | None = None) -> None:
        """`settings` has, for a solver, the user's own `env` or what is needed to start one."""
        self._settings = settings or {}
        self._environments: dict[str, Any] = {}
        self._refusals: list[tuple[str, LicenceRefused]] = []
        self._opened, self._depth = ExitStack(), 0
        self._lock = threading.RLock()

    def __enter__(self) -> Licences:
        with self._lock:
            self._depth += 1
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            if not self._depth:
                self._environments.clear()
                self._refusals.clear()
                self._opened.close()

    def __reduce__(self) -> tuple[Any, ...]:
        """Neither an environment nor a password goes to another process."""
        return Licences, ()

    @contextmanager
    def environment(self, solver: str) -> Iterator[Any]:
        """Raises `LicenceRefused`. A solve may wait in here while another uses it too."""
        with self:
            if refusal := self.check_out(solver):
                raise refusal
            yield self._environments[solver]

    def check_out(self, solver: str) -> LicenceRefused | None:
        """Open the solver's environment, unless that has been tried. Why it failed, if it did."""
        with self._lock:
            if (
                solver in _LICENSED
                and solver not in self._environments
                and not self.refusal(solver)
            ):
                try:
                    opening = _licensing(solver).environment(self._settings.get(solver, {}))
                    self._environments[solver] = self._opened.enter_context(opening)
                except LicenceRefused as refusal:
                    self.remember(solver, refusal)
            return self.refusal(solver)

    def remember(self, solver: str, refusal: LicenceRefused) -> None:
        self._refusals.append((solver, refusal))

    def refusal(self, solver: str, program: Program | None = None) -> LicenceRefused | None:
        """One that this call has met already, and that holds for `program`, or for all."""
        for name, refusal in self._refusals:
            applies = refusal.applies
            if name == solver and (applies is None or (program is not None and applies(program))):
                return refusal
        return None

    def is_limited(self, solver: str) -> bool:
        """Whether it covers only some models. No solve asks this. Raises `LicenceRefused`."""
        if solver not in _LICENSED:
            return False
        with self.environment(solver) as environment:
            return _licensing(solver).is_limited(environment)

    def redacted(self, solver: str, message: str) -> str:
        return without_secrets(message, self._settings.get(solver, {}))


def split_settings(solver: str, settings: Mapping[str, Any]) -> tuple[Licences, dict[str, Any]]:
    """The licences that these options of a solver ask for, and the options that are left."""
    if solver not in _LICENSED:
        return Licences(), dict(settings)
    own = _licensing(solver).licence_settings(settings)
    return Licences({solver: own}), {k: v for k, v in settings.items() if k not in own}


def without_secrets(message: str, settings: Mapping[str, Any]) -> str:
    """A solver's message without the values of the licence's settings. Short ones are flags."""
    for value in sorted(map(str, settings.values()), key=len, reverse=True):
        message = message.replace(value, "***") if len(value) > 3 else message
    return message.rstrip(". \n")


def not_installed(solver: str) -> str | None:
    """That, as a clause with the fix; `None` if the solver is installed."""
    try:
        if solver in _PACKAGES:
            importlib.import_module(_PACKAGES[solver])
    except ImportError:
        return f"it is not installed (pip install {_PACKAGES[solver]})"
    return None


def unavailable(solver: str) -> str | None:
    """Why `solver` cannot run just now; `None` if it can. This borrows its licence for a moment."""
    with Licences() as licences:
        reason = not_installed(solver) or licences.check_out(solver)
    return str(reason) if reason else None


def gurobi_allows(variables: int, constraints: int, quadratic: bool) -> bool:
    """Whether the licence covers this size, by solving a trivial model. No solve needs this."""
    with Licences().environment("gurobi") as environment:
        return _licensing("gurobi").allows(environment, variables, constraints, quadratic)


def _licensing(solver: str) -> Any:
    return importlib.import_module(f"{__package__}.adapters.{solver}_licence")

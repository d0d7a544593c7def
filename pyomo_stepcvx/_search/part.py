"""The one interface of point finders and provers. See "Adding a part" in `docs/architecture.md`."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass
from enum import Enum
from typing import ClassVar

from pyomo_stepcvx._search.search import Search
from pyomo_stepcvx._search.structure import Structure
from pyomo_stepcvx._solvers.registry import Solver

Work = Generator[float | None, None, None]
"""Yields after each short piece of work its nominal seconds, which are counted and never timed so
that a search can repeat; or `None`, if there is nothing to do just now."""


class Role(Enum):
    """A first guess. From then on, measured progress decides."""

    LEADS = "leads"
    FOLLOWS = "follows"
    RESERVE = "is in reserve"
    """It starts only when no prover that leads is left, or to check a solver's word."""
    NONE = "does not run"


@dataclass(frozen=True)
class Plan:
    """A part's role, with the reason as a clause."""

    role: Role
    reason: str


class Part(ABC):
    """Something that works on a search, and can stop between any two steps.

    Attributes:
        name: What `tee` prints, and `methods` takes.
        role: As planned, but only the first prover in the list that would lead does.
        stage: What the log calls its present work.
        next_step: The nominal seconds of its next step, if that is long and cannot be paused.
        unbilled: Seconds of this turn that went on loading code, and say nothing of the part.
    """

    name: ClassVar[str]

    def __init__(self, search: Search, role: Role) -> None:
        self.search, self.role = search, role
        self.stage, self.next_step, self.unbilled = self.name, 0.0, 0.0

    @staticmethod
    @abstractmethod
    def plan(structure: Structure, solver: Solver) -> Plan:
        """Whether it applies to this program, with the solver that the user asked for."""

    @abstractmethod
    def steps(self) -> Work:
        """Its work. The generator is closed when the search ends."""

    def pause(self) -> None:  # noqa: B027
        """Its turn is over: stop whatever still runs on other threads, until the next step."""


class PointFinder(Part):
    """It offers points to the search, and gets less time the longer none of them is better."""


class Prover(Part):
    """It offers bounds. The one that promises to close the gap first gets most of the time.

    Attributes:
        checks: Whether its claims are checked, so that it can confirm an outside solver's.
        uses_executor: Whether it can run on the caller's.
        bound: Its own, so far. It need not be on record.
        nodes: Those that it has searched and not yet put on record.
        open_nodes: Those that wait, if it knows.
        share_done: Its own estimate of how far it has got, if it has one.
        background_threads: How many threads it keeps busy if it is not paused; 0 if it has to be.
    """

    checks: ClassVar[bool] = False
    uses_executor: ClassVar[bool] = False

    bound = -math.inf
    nodes = background_threads = 0
    open_nodes: int | None = None
    share_done: float | None = None

"""A finder's first run, in one turn. A prover's first step may be long, and cannot be paused."""

from collections.abc import Generator
from typing import TypeVar

Outcome = TypeVar("Outcome")

# In nominal seconds. It bounds what this can add to an easy solve, or beyond a time limit.
_LONGEST = 0.15


def at_a_stretch(run: Generator[float, None, Outcome]) -> Generator[float, None, Outcome]:
    """The same work, with its steps joined into long ones."""
    seconds = 0.0
    while True:
        try:
            seconds += next(run)
        except StopIteration as end:
            yield seconds
            return end.value
        if seconds >= _LONGEST:
            yield seconds
            seconds = 0.0

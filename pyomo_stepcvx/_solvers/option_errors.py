"""The error for a solver parameter that the solver does not accept."""

import difflib
from collections.abc import Iterable

from pyomo_stepcvx._model.errors import ModelError


def bad_setting(
    solver: str, name: str, value: object, known: Iterable[str], error: Exception
) -> ModelError:
    names = {candidate.lower(): candidate for candidate in known if not candidate.startswith("_")}
    if name in names.values():
        return ModelError(f"{solver} does not accept {value!r} for its option {name!r}: {error}")
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f"Did you mean {names[close[0]]!r}?" if close else "See its manual for the names."
    return ModelError(f"{solver} has no option {name!r}. {hint}")

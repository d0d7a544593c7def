"""Mosek's environment, which holds its tokens until it is closed."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import mosek

from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._solvers.licences import LicenceRefused


def licence_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    if "env" in settings and not isinstance(settings["env"], mosek.Env):
        kind = type(settings["env"]).__name__
        raise ModelError(f"Option 'env' must be a mosek.Env, not a {kind}.")
    return {"env": settings["env"]} if "env" in settings else {}


@contextmanager
def environment(settings: Mapping[str, Any]) -> Iterator[Any]:
    with nullcontext(settings["env"]) if "env" in settings else mosek.Env() as opened:
        try:
            opened.checkoutlicense(mosek.feature.pts)
        except mosek.Error as error:
            raise refused(error) from None
        yield opened


def is_about_the_licence(error: Any) -> bool:
    return any(word in repr(error.errno) for word in ("licens", "flexlm"))


def refused(error: Any) -> LicenceRefused:
    is_absent = error.errno == mosek.rescode.err_missing_license_file
    clause = f"it has no valid licence just now ({error.errno}; see MOSEKLM_LICENSE_FILE)"
    return LicenceRefused(clause, is_absent=is_absent)

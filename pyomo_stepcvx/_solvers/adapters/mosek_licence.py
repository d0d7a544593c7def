"""Mosek's environment, which holds its tokens until it is closed."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import mosek

from pyomo_stepcvx._model.errors import ModelError
from pyomo_stepcvx._model.program import Program
from pyomo_stepcvx._solvers.licences import LicenceRefused


def licence_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """`MSK_IPAR_LICENSE_WAIT` is noted under another name, so that it still reaches the task."""
    if "env" in settings and not isinstance(settings["env"], mosek.Env):
        kind = type(settings["env"]).__name__
        raise ModelError(f"Option 'env' must be a mosek.Env, not a {kind}.")
    own = {"env": settings["env"]} if "env" in settings else {}
    return {**own, "waits": True} if _waits(settings) else own


@contextmanager
def environment(settings: Mapping[str, Any]) -> Iterator[Any]:
    with nullcontext(settings["env"]) if "env" in settings else mosek.Env() as opened:
        if error := _check_out(opened, mosek.feature.pts, "waits" in settings):
            raise refused(error)
        yield opened


def check_out_cones(environment: Any, program: Program, settings: Mapping[str, Any]) -> None:
    """Cones need the feature PTON too. Without it, linear programs can still be solved."""
    if _has_cones(program) and (
        error := _check_out(environment, mosek.feature.pton, _waits(settings))
    ):
        clause = f"it has no licence for cones just now (feature PTON: {error.errno})"
        raise LicenceRefused(clause, applies=_has_cones)


def is_limited(environment: Any) -> bool:
    return _check_out(environment, mosek.feature.pton, waits=False) is not None


def _check_out(environment: Any, feature: Any, waits: bool) -> Any:
    """The error, if any. Waiting is left to `optimize`, whose callback sees the clock."""
    try:
        environment.checkoutlicense(feature)
    except mosek.Error as error:
        return None if waits and error.errno == mosek.rescode.err_license_max else error
    return None


def _waits(settings: Mapping[str, Any]) -> bool:
    return str(settings.get("MSK_IPAR_LICENSE_WAIT")) in ("MSK_ON", "1", "True")


def _has_cones(program: Program) -> bool:
    is_quadratic = program.quadratics or not program.objective.is_linear
    return bool(is_quadratic or len(program.cones) or program.lifts)


def is_about_the_licence(error: Any) -> bool:
    return any(word in repr(error.errno) for word in ("licens", "flexlm"))


def refused(error: Any) -> LicenceRefused:
    is_absent = error.errno == mosek.rescode.err_missing_license_file
    clause = f"it has no valid licence just now ({error.errno}; see MOSEKLM_LICENSE_FILE)"
    return LicenceRefused(clause, is_absent=is_absent)

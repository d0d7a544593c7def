"""The jobs of a setting, in batches. A batch is one whole repeat of a table or of a slow method."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

from benchmarks.paper import experiments
from benchmarks.paper.experiments import BUNDLED_SETS, OUTLIERS, UCI_SETS

EXPERIMENTS = ("bounds", "synthetic", "uci", "path", "claims", "scaling")
CONVEX_METHODS = ("hinge", "robustSVM", "conic1", "hinge+conic1")
FLIPPED = (0.0, 0.1, 0.2, 0.3)


@dataclass(frozen=True)
class Job:
    """A call of `measure`. Its arguments and the figures that it returns make one row of a CSV."""

    measure: Callable
    arguments: dict
    batch: str
    batch_size: int

    @property
    def experiment(self):
        return self.measure.__name__

    @property
    def labels(self):
        """The row's first cells. The data's folder is left out, since it may move."""
        named = {name: value for name, value in self.arguments.items() if name != "folder"}
        key = "/".join(map(str, [*named.values(), self.batch_size]))
        return {"job": key, "batch": self.batch, "batch_size": self.batch_size, **named}


def plan(setting, folder=None):
    """Repeat by repeat, so that a run that is stopped early still fills whole tables."""
    jobs = []
    for name, measure, repeats, cases in _batches(setting, folder):
        jobs += [
            Job(measure, {"repeat": repeat, **case}, f"{name} {repeat}", len(cases))
            for repeat in range(repeats)
            for case in cases
        ]
    return sorted(jobs, key=lambda job: job.arguments["repeat"])


def _cases(**axes):
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def _batches(setting, folder):
    def synthetic(name, sizes, methods, effort):
        cases = _cases(
            n=sizes,
            p=setting.features,
            sigma=setting.sigmas,
            outliers=OUTLIERS,
            method=methods,
            values=[effort.values],
            time_limit=[effort.time_limit],
        )
        return name, experiments.synthetic, effort.repeats, cases

    first, others = setting.sizes[:1], setting.sizes[1:]
    yield synthetic("small", first, (*CONVEX_METHODS, "bayes"), setting.small)
    if folder:
        values = [setting.uci.values]
        cases = _cases(
            name=UCI_SETS, flipped=FLIPPED, method=CONVEX_METHODS, values=values, folder=[folder]
        )
        yield "uci", experiments.uci, setting.uci.repeats, cases

    path = dict(zip(("n", "p", "budgets", "sampled"), setting.path, strict=True))
    yield "path", experiments.path, 1, [path]
    cases = _cases(
        n=first,
        p=setting.features,
        outliers=("clustered 10%", "none"),
        method=("hinge", "ConicSVCCV"),
        values=[setting.claims.values],
    )
    yield "claims", experiments.claims, setting.claims.repeats, cases
    for name in (*BUNDLED_SETS, "clustered 10%", "spread", *(UCI_SETS if folder else ())):
        cases = _cases(name=[name], scaler=("none", "standard", "quartiles"), folder=[folder])
        yield name, experiments.scaling, 1, cases

    yield synthetic("large", others, (*CONVEX_METHODS, "bayes"), setting.large)
    limits = {
        "big-M": setting.big_m_seconds,
        "conic1": None,
        "conic2": setting.conic2_seconds,
        "solve": setting.search_seconds,
    }
    cases = _cases(
        n=[setting.bound_points],
        p=setting.bound_features,
        sigma=(0.5, 1.0),
        outliers=("none", "clustered 10%", "spread"),
        k=setting.bound_budgets,
        method=limits,
    )
    cases = [{**case, "time_limit": limits[case["method"]]} for case in cases]
    yield "bounds", experiments.bounds, setting.bound_repeats, cases
    yield synthetic("0-1 loss", first, ["0-1 loss"], setting.zero_one)
    yield synthetic("conic2", first, ["conic2"], setting.conic2)

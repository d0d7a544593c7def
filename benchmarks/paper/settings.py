"""How much of each experiment to run."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    """Repeats, the values of the hyperparameter tried in each, and the seconds for one solve."""

    repeats: int
    values: int = 100
    time_limit: float | None = None


@dataclass(frozen=True)
class Setting:
    """By default, the paper's. A repeat is one instance of every combination of parameters."""

    sigmas: tuple[float, ...] = (0.2, 0.5, 1.0)

    # Tables 1 and 2
    bound_repeats: int = 5
    bound_points: int = 100
    bound_features: tuple[int, ...] = (10, 20, 30, 50)
    bound_budgets: tuple[int, ...] = (10, 20, 30)
    big_m_seconds: float = 600
    conic2_seconds: float | None = None
    search_seconds: float = 600

    # Tables 3 to 5. Table 3 has the first size, and Table 4 the others.
    sizes: tuple[int, ...] = (100, 200, 500, 1000)
    features: tuple[int, ...] = (3, 5, 10, 30)
    small: Effort = Effort(20)
    large: Effort = Effort(20)
    zero_one: Effort = Effort(20, 50, 180)
    conic2: Effort = Effort(20)

    # Table 6
    uci: Effort = Effort(20)

    # The path of budgets: its points, features and budgets, and how many of those Clarabel solves
    path: tuple[int, int, int, int] = (1000, 30, 100, 10)

    # ConicSVCCV against the hinge SVM
    claims: Effort = Effort(20)


SETTINGS = {
    "quick": Setting(
        sigmas=(0.2, 0.5),
        bound_repeats=1,
        bound_features=(10,),
        bound_budgets=(20,),
        big_m_seconds=1,
        conic2_seconds=2,
        search_seconds=0.5,
        sizes=(100, 200),
        features=(3,),
        small=Effort(2, 10),
        large=Effort(1, 10),
        zero_one=Effort(1, 4, 0.2),
        conic2=Effort(1, 2, 0.5),
        uci=Effort(1, 6),
        path=(200, 20, 20, 2),
        claims=Effort(1, 20),
    ),
    # About 100 minutes of one core. The UCI sets keep the whole grid, as its small values matter.
    "standard": Setting(
        big_m_seconds=1,
        conic2_seconds=12,
        search_seconds=10,
        small=Effort(5, 40),
        large=Effort(5, 20),
        zero_one=Effort(5, 6, 5),
        conic2=Effort(1, 3, 2),
        uci=Effort(5),
        path=(1000, 30, 100, 2),
        claims=Effort(5),
    ),
    "full": Setting(),
}

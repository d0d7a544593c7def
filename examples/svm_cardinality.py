"""An SVM that may miss at most k points."""

import math

from svm_shared import BIG_M, command_line, compare, load, parse, run

from pyomo_stepcvx.svm import cardinality_model


def default_k(X, y, exact):
    """The relaxation classifies best with a small budget, but the exact problem needs room."""
    from sklearn.linear_model import LogisticRegression

    if not exact:
        return math.ceil(0.1 * min(sum(y > 0), sum(y < 0)))
    # Any plane, once stretched, is feasible for a budget that covers its mistakes.
    mistakes = sum(LogisticRegression(max_iter=1000).fit(X, y).predict(X) != y)
    return int(mistakes) + math.ceil(0.03 * len(y))


def main():
    parser = command_line(__doc__)
    parser.add_argument(
        "--k", type=float, help="a count, or a share if below 1 (default: chosen from the data)"
    )
    arguments = parse(parser)
    data = load(arguments)
    k = default_k(data.X, data.y, arguments.exact) if arguments.k is None else arguments.k
    if 0 < k < 1:
        k = max(round(k * len(data.y)), 1)
    print(f"k = {k:g}")

    model = cardinality_model(data.X, data.y, k)
    big_m_model = cardinality_model(data.X, data.y, k, big_m=BIG_M)
    cost = f"|w|^2 (the widest margin) among those that miss at most {k:g} training points"
    compare(big_m_model, model, data, cost, arguments)


if __name__ == "__main__":
    run(main)

"""An SVM that may miss at most k points: the paper's problem (11)."""

import math

from svm_shared import BIG_M, command_line, compare, load, run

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
    parser.add_argument("--k", type=int, help="that number (default: chosen from the data)")
    arguments = parser.parse_args()
    X, y, X_test, y_test = load(arguments)
    k = default_k(X, y, arguments.exact) if arguments.k is None else arguments.k
    print(f"k = {k}")

    model = cardinality_model(X, y, k)
    big_m_model = cardinality_model(X, y, k, big_m=BIG_M)
    compare(big_m_model, model, X_test, y_test, arguments)


if __name__ == "__main__":
    run(main)

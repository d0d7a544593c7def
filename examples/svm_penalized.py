"""An SVM that pays a fixed price for each point it misses: the paper's problem (9)."""

from svm_shared import BIG_M, command_line, compare, load, run

from pyomo_stepcvx.svm import penalized_model


def main():
    parser = command_line(__doc__)
    parser.add_argument("--penalty", type=float, default=1.0, help="that price (default: 1)")
    arguments = parser.parse_args()
    X, y, X_test, y_test = load(arguments)

    model = penalized_model(X, y, arguments.penalty)
    big_m_model = penalized_model(X, y, arguments.penalty, big_m=BIG_M)
    compare(big_m_model, model, X_test, y_test, arguments)


if __name__ == "__main__":
    run(main)

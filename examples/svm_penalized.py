"""An SVM that pays a fixed price for each point it misses."""

from svm_shared import BIG_M, command_line, compare, load, parse, run

from pyomo_stepcvx.svm import penalized_model


def main():
    parser = command_line(__doc__)
    parser.add_argument("--penalty", "--p", type=float, default=1.0, help="that price (default: 1)")
    arguments = parse(parser)
    data = load(arguments)

    model = penalized_model(data.X, data.y, arguments.penalty)
    big_m_model = penalized_model(data.X, data.y, arguments.penalty, big_m=BIG_M)
    cost = f"|w|^2 (small for a wide margin) plus {arguments.penalty:g} for each point missed"
    compare(big_m_model, model, data, cost, arguments)


if __name__ == "__main__":
    run(main)

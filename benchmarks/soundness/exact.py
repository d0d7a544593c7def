"""The optimum of an `Instance` in integer arithmetic, with none of the product's code.

Patterns of the binaries are enumerated, except below a partial pattern that is already infeasible
or no better than the best. Each quadratic program is solved by Goldfarb and Idnani's dual method.
That needs curvature, so a flat objective gets a ridge of 1e-72. At points up to 1e20 this moves the
value by under 1e-30, while a ray with a slope of 1e-30 or more leads past 1e40.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from operator import mul

RIDGE = Fraction(1, 2**240)
RIDGE_ERROR, ON_A_RAY = 1e-30, 1e40


@dataclass(frozen=True)
class Optimum:
    """The value is `inf` if there is no point, and `-inf` if there is no least one."""

    value: float
    x: tuple[float, ...] = ()
    z: tuple[int, ...] = ()


def optimum(instance):
    """The least value of the instance, and a point that has it."""
    program, best, found = _Program(instance), math.inf, Optimum(math.inf)
    binaries = instance.binaries
    nodes = [(start, []) for start in instance.starts]
    while nodes:
        pattern, active = nodes.pop()
        ones = [binaries[k] for k, bit in pattern.items() if bit]
        if sum(Fraction(binary.weight) for binary in ones) > instance.budget:
            continue
        if (solved := program.least(pattern, active)) is None:
            continue
        point, active = solved
        value = program.value(point) + sum(Fraction(binary.cost) for binary in ones)
        if value >= best:
            continue
        # A binary costs least and weighs least at 0, so it stays there unless a row objects.
        if (k := program.objecting(pattern, point)) is not None:
            nodes += [({**pattern, k: bit}, active) for bit in (1, 0)]
            continue
        x = _floats(point)
        if max(map(abs, x)) > ON_A_RAY:
            return Optimum(-math.inf)
        z = tuple(pattern.get(k, 0) for k in range(len(binaries)))
        best, found = value, Optimum(float(value), x, z)
    return found


def objective(instance, x, z):
    """The exact value at a point."""
    x = list(map(Fraction, x))
    residuals = (
        sum(Fraction(slope) * x[j] for j, slope in square.slopes.items()) - Fraction(square.target)
        for square in instance.squares
    )
    costs = [Fraction(part.cost) for part in (*instance.variables, *instance.binaries)]
    squares = (Fraction(s.weight) * r**2 for s, r in zip(instance.squares, residuals, strict=True))
    return float(sum(squares) + sum(map(mul, costs, [*x, *map(Fraction, z)])))


class _Program:
    """A row is the integers `[*slopes, side]`, and a point is `[*numerators, -denominator]`.

    So their product is positive just where the point violates the row.
    """

    def __init__(self, instance):
        self.width = n = len(instance.variables)
        self.hard, self.steps = [], []
        for j, variable in enumerate(instance.variables):
            for sign, end in ((1, variable.upper), (-1, variable.lower)):
                if math.isfinite(end):
                    self.hard.append(self._row({j: sign}, sign * end))
        for row in instance.rows:
            if row.owner is None:
                self.hard.append(self._row(row.slopes, row.side))
                continue
            self.steps.append((row.owner, row.when, self._row(row.slopes, row.side)))
            if row.big_m < math.inf:
                self.hard.append(self._row(row.slopes, Fraction(row.side) + Fraction(row.big_m)))

        # The objective is p' form p / (2 scale), where p = (x, -1).
        form = [[Fraction(0)] * (n + 1) for _ in range(n + 1)]
        for square in instance.squares:
            terms = [(j, Fraction(a)) for j, a in [*square.slopes.items(), (n, square.target)] if a]
            for i, left in terms:
                left *= 2 * Fraction(square.weight)
                for j, right in terms:
                    form[i][j] += left * right
        for j, variable in enumerate(instance.variables):
            form[j][n] = form[n][j] = form[j][n] - Fraction(variable.cost)
            form[j][j] = form[j][j] or RIDGE
        if _solved([_integers(line) for line in form[:n]]) is None:
            for j in range(n):
                form[j][j] += RIDGE
        self.scale = math.lcm(*(entry.denominator for line in form for entry in line))
        self.form = [[int(entry * self.scale) for entry in line] for line in form]

    def _row(self, slopes, side):
        return _integers([*(slopes.get(j, 0) for j in range(self.width)), side])

    def value(self, point):
        total = sum(p * _dot(line, point) for p, line in zip(point, self.form, strict=True))
        return Fraction(total, 2 * self.scale * point[-1] ** 2)

    def objecting(self, pattern, point):
        """An undecided binary that cannot be 0 at this point, if there is one."""
        rows = {row: k for k, when, row in self.steps if when == 0 and k not in pattern}
        return rows.get(_most_violated(rows, point))

    def least(self, pattern, active):
        """The best point under a partial pattern, and its active rows; `None` if there is none.

        `active` are the active rows of a pattern that this one extends.
        """
        n, active = self.width, list(active)
        rows = self.hard + [row for k, when, row in self.steps if pattern.get(k) == when]
        point = self._stationary(active, (0,) * n)[0]
        while (entering := _most_violated(rows, point)) is not None:
            while True:
                # As the entering row's multiplier grows, it comes to hold, or another one leaves.
                point, prices, move, changes = self._stationary(active, entering)
                ends = [
                    (Fraction(price, -change), i)
                    for i, (price, change) in enumerate(zip(prices, changes, strict=True))
                    if change < 0
                ]
                if rate := _dot(entering, move):
                    ends.append((Fraction(_dot(entering, point), -rate), -1))
                if not ends:
                    return None
                length, leaving = min(ends)
                if leaving < 0:
                    break
                del active[leaving]
            active.append(entering)
            top, bottom = length.as_integer_ratio()
            point = [bottom * p + top * d for p, d in zip(point, move, strict=True)]
            common = math.gcd(*point)
            point = [p // common for p in point]
        return point, active

    def _stationary(self, active, entering):
        """The point and multipliers on the active rows, and their rates in `entering`'s."""
        n, zeros = self.width, [0] * len(active)
        system = [[*row[:n], *zeros, row[n], 0] for row in active] + [
            [*line[:n], *(row[j] for row in active), line[n], -entering[j]]
            for j, line in enumerate(self.form[:n])
        ]
        denominator, (at, rates) = _solved(system)
        return [*at[:n], -denominator], at[n:], [*rates[:n], 0], rates[n:]


def _dot(left, right):
    return sum(map(mul, left, right))


def _floats(point):
    return tuple(p / -point[-1] for p in point[:-1])


def _integers(numbers):
    ratios = [number.as_integer_ratio() for number in numbers]
    common = math.lcm(*(bottom for _, bottom in ratios))
    return tuple(top * (common // bottom) for top, bottom in ratios)


def _most_violated(rows, point):
    """Any violated row would do; the farthest makes for few steps."""
    worst, farthest = None, -math.inf
    for row in rows:
        if (excess := _dot(row, point)) > 0:
            distance = math.log(excess) - math.log(max(map(abs, row[:-1])) or 1)
            if distance > farthest:
                worst, farthest = row, distance
    return worst


def _solved(system):
    """Bareiss's elimination on `[matrix | sides]`; `None` if the matrix is singular.

    Returns a positive denominator, and the numerators of the solution for each side.
    """
    size, previous, triangle = len(system), 1, []
    while system:
        at = next((i for i, line in enumerate(system) if line[0]), None)
        if at is None:
            return None
        pivot, *rest = system[at]
        triangle.append((pivot, rest))
        system = [
            [(pivot * a - line[0] * b) // previous for a, b in zip(line[1:], rest, strict=True)]
            for line in system[:at] + system[at + 1 :]
        ]
        previous = pivot
    denominator, solutions = abs(previous), []
    for side in range(len(triangle[0][1]) + 1 - size):
        x = []
        for pivot, rest in reversed(triangle):
            x.insert(0, (denominator * rest[len(x) + side] - _dot(rest, x)) // pivot)
        solutions.append(x)
    return denominator, solutions

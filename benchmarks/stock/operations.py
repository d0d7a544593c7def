"""Models from power, logistics and control, in plain Pyomo with big-M, on generated data."""

import itertools

import numpy as np
import pyomo.environ as pyo


def unit_commitment(units, hours, quadratic=True, ramps=False, seed=0):
    """Thermal units with least outputs, starts, least times on, and a reserve of a tenth."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    # From base load, which is large, cheap and slow, to peakers.
    rank = np.linspace(0, 1, units)
    most = (50 + 420 * np.exp(-4.5 * rank)) * rng.uniform(0.9, 1.1, units)
    least = most * rng.uniform(0.15, 0.35, units)
    idle, fuel = rng.uniform(300, 600, units) + most, 16 + 12 * rank + rng.normal(0, 1, units)
    square, start = rng.uniform(0.1, 0.5, units) / most, most**2 / 45
    stay = np.rint(8 - 7 * rank).astype(int)
    clock = np.arange(hours) % 24
    peaks = np.exp(-(((clock - 11) / 5) ** 2)) + 0.7 * np.exp(-(((clock - 19.5) / 2.5) ** 2))
    load = most.sum() * (0.43 + 0.45 * peaks)

    G, T = range(units), range(hours)
    m.output = pyo.Var(G, T, domain=pyo.NonNegativeReals)
    m.on, m.starts = pyo.Var(G, T, domain=pyo.Binary), pyo.Var(G, T, domain=pyo.Binary)
    m.rows = pyo.ConstraintList()
    for t in T:
        m.rows.add(sum(m.output[:, t]) == load[t])
        m.rows.add(sum(most[g] * m.on[g, t] for g in G) >= 1.1 * load[t])
    for g, t in m.on:
        before = m.on[g, t - 1] if t else int(rank[g] < 0.2)
        m.rows.add(m.output[g, t] >= least[g] * m.on[g, t])
        m.rows.add(m.output[g, t] <= most[g] * m.on[g, t])
        m.rows.add(m.on[g, t] - before <= m.starts[g, t])
        m.rows.add(sum(m.starts[g, s] for s in T if 0 <= t - s < stay[g]) <= m.on[g, t])
        if ramps and t:
            rise = m.output[g, t] - m.output[g, t - 1]
            m.rows.add(rise <= 0.25 * most[g] + most[g] * (1 - before))
            m.rows.add(-rise <= 0.25 * most[g] + most[g] * (1 - m.on[g, t]))
    cost = sum(
        idle[g] * m.on[g, t] + start[g] * m.starts[g, t] + fuel[g] * m.output[g, t] for g, t in m.on
    )
    if quadratic:
        cost += sum(square[g] * m.output[g, t] ** 2 for g, t in m.on)
    m.cost = pyo.Objective(expr=cost)
    return m


def facility_location(sites, customers, quadratic=False, seed=0):
    """With capacities and linear costs; or without capacities, and paying for squared shares."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    distance = np.linalg.norm(rng.random((sites, 1, 2)) - rng.random((customers, 2)), axis=2)
    demand, capacity = rng.uniform(5, 35, customers), rng.uniform(10, 160, sites)
    rent = rng.uniform(1, 100, sites) if quadratic else rng.uniform(90, 110, sites) * capacity**0.5
    capacity *= 3 * demand.sum() / capacity.sum()

    F, C = range(sites), range(customers)
    m.open, m.share = pyo.Var(F, domain=pyo.Binary), pyo.Var(F, C, domain=pyo.NonNegativeReals)
    m.served = pyo.Constraint(C, rule=lambda m, c: sum(m.share[:, c]) == 1)
    m.only_if_open = pyo.Constraint(F, C, rule=lambda m, f, c: m.share[f, c] <= m.open[f])
    if quadratic:
        carriage = sum(50 * distance[f, c] * m.share[f, c] ** 2 for f, c in m.share)
    else:
        carriage = sum(10 * distance[f, c] * demand[c] * m.share[f, c] for f, c in m.share)
        m.capacity = pyo.Constraint(
            F,
            rule=lambda m, f: sum(demand[c] * m.share[f, c] for c in C) <= capacity[f] * m.open[f],
        )
    m.cost = pyo.Objective(expr=carriage + sum(rent[f] * m.open[f] for f in F))
    return m


def _rectangles(size, room):
    """The centres of rectangles in a room. Of each pair, one is beside or above the other."""
    m, pairs = pyo.ConcreteModel(), list(itertools.combinations(range(len(size)), 2))
    m.centre = pyo.Var(
        range(len(size)), (0, 1), bounds=lambda m, i, a: (size[i, a] / 2, room[a] - size[i, a] / 2)
    )
    m.apart, m.rows = pyo.Var(pairs, (0, 1), (-1, 1), domain=pyo.Binary), pyo.ConstraintList()
    for i, j in pairs:
        m.rows.add(sum(m.apart[i, j, :, :]) == 1)
    for i, j, axis, sign in m.apart:
        between = sign * (m.centre[i, axis] - m.centre[j, axis])
        needed = (size[i, axis] + size[j, axis]) / 2
        m.rows.add(between >= needed - room[axis] * (1 - m.apart[i, j, axis, sign]))
    return m, pairs


def plant_layout(units, seed=0):
    """Pay for the pipes between units, and for each one's squared distance from its best place."""
    rng = np.random.default_rng(seed)
    m, pairs = _rectangles(rng.uniform(2, 7, (units, 2)), (30, 30))
    place, weight = rng.uniform(5, 25, (units, 2)), rng.uniform(60, 400, units)
    m.pipe = pyo.Var(pairs, (0, 1), domain=pyo.NonNegativeReals)
    for (i, j, axis), sign in itertools.product(m.pipe, (-1, 1)):
        m.rows.add(m.pipe[i, j, axis] >= sign * (m.centre[i, axis] - m.centre[j, axis]))
    price = rng.uniform(80, 300, (units, units))
    moved = sum(weight[i] * (m.centre[i, a] - place[i, a]) ** 2 for i, a in m.centre)
    m.cost = pyo.Objective(expr=moved + sum(price[i, j] * m.pipe[i, j, a] for i, j, a in m.pipe))
    return m


def strip_packing(pieces, seed=0):
    """The shortest strip of width 10 that holds the pieces."""
    size = np.random.default_rng(seed).integers(2, 8, (pieces, 2)).astype(float)
    m, _ = _rectangles(size, (size[:, 0].sum(), 10))
    m.length = pyo.Var(domain=pyo.NonNegativeReals)
    for i in range(pieces):
        m.rows.add(m.centre[i, 0] + size[i, 0] / 2 <= m.length)
    m.cost = pyo.Objective(expr=m.length)
    return m


def lot_sizing(items, periods, quadratic=False, load=0.6, seed=0):
    """Items share a machine that mean demand fills to `load`. M is the demand still to come."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    demand = rng.uniform(20, 180, (items, periods))
    demand[:, 0] /= 2
    setup, holding = rng.uniform(200, 1000, items), rng.uniform(1, 4, items)

    K, T = range(items), range(periods)
    m.made, m.stock = (pyo.Var(K, T, domain=pyo.NonNegativeReals) for _ in range(2))
    m.set_up, m.rows = pyo.Var(K, T, domain=pyo.Binary), pyo.ConstraintList()
    for k, t in m.made:
        m.rows.add((m.stock[k, t - 1] if t else 0) + m.made[k, t] - demand[k, t] == m.stock[k, t])
        m.rows.add(m.made[k, t] <= demand[k, t:].sum() * m.set_up[k, t])
    for t in T:
        m.rows.add(sum(m.made[:, t]) + 15 * sum(m.set_up[:, t]) <= 115 * items / load)
    cost = sum(setup[k] * m.set_up[k, t] + holding[k] * m.stock[k, t] for k, t in m.made)
    if quadratic:
        cost += 0.004 * sum(made**2 for made in m.made.values())
    m.cost = pyo.Objective(expr=cost)
    return m


def switched_control(steps, start=(-4.0, 7.0)):
    """Steer to 0 a system that turns one way where its first state is positive, else the other."""
    m, T, big_m = pyo.ConcreteModel(), range(steps), 40
    m.x, m.u = pyo.Var(range(steps + 1), (0, 1), bounds=(-10, 10)), pyo.Var(T, bounds=(-1, 1))
    m.positive, m.rows = pyo.Var(T, domain=pyo.Binary), pyo.ConstraintList()
    for axis in (0, 1):
        m.x[0, axis].fix(start[axis])
    for t, sign in itertools.product(T, (-1, 1)):
        slack = big_m * (1 - m.positive[t] if sign > 0 else m.positive[t])
        cos, sin = 0.99 * np.cos(np.pi / 3), 0.99 * sign * np.sin(np.pi / 3)
        first, second = m.x[t, 0], m.x[t, 1]
        m.rows.add(sign * first >= -slack)
        for axis, moved in enumerate((cos * first - sin * second, sin * first + cos * second)):
            error = m.x[t + 1, axis] - moved - (0.3 * m.u[t] if axis else 0)
            m.rows.add(error <= slack)
            m.rows.add(error >= -slack)
    m.cost = pyo.Objective(expr=sum(v**2 for v in [*m.x.values(), *m.u.values()]))
    return m


def _point_mass(steps, start, end):
    """A mass in the plane, from rest to rest in 10 s."""
    m, dt, moments = pyo.ConcreteModel(), 10 / steps, range(steps + 1)
    m.place, m.speed = pyo.Var(moments, (0, 1), bounds=(-2, 12)), pyo.Var(moments, (0, 1))
    m.thrust, m.rows = pyo.Var(range(steps), (0, 1), bounds=(-3, 3)), pyo.ConstraintList()
    for t, a in m.thrust:
        m.rows.add(m.speed[t + 1, a] == m.speed[t, a] + dt * m.thrust[t, a])
        m.rows.add(
            m.place[t + 1, a] == m.place[t, a] + dt * (m.speed[t, a] + m.speed[t + 1, a]) / 2
        )
    for (t, place), a in itertools.product(((0, start), (steps, end)), (0, 1)):
        m.rows.add(m.place[t, a] == place[a])
        m.rows.add(m.speed[t, a] == 0)
    return m


def obstacle_avoidance(steps, obstacles, seed=0):
    """Cross a square with the least energy. At each step, be beyond some side of each box."""
    rng, m = np.random.default_rng(seed), _point_mass(steps, (0, 0), (10, 10))
    centre = np.linspace(2.5, 7.5, obstacles)[:, None] + rng.uniform(-0.8, 0.8, (obstacles, 2))
    half = rng.uniform(0.8, 1.4, (obstacles, 2))
    m.beyond = pyo.Var(range(1, steps), range(obstacles), (0, 1), (-1, 1), domain=pyo.Binary)
    for t, box in itertools.product(range(1, steps), range(obstacles)):
        m.rows.add(sum(m.beyond[t, box, :, :]) >= 1)
    for (t, box, a, sign), beyond in m.beyond.items():
        m.rows.add(sign * (m.place[t, a] - centre[box, a]) >= half[box, a] - 20 * (1 - beyond))
    m.cost = pyo.Objective(expr=sum(thrust**2 for thrust in m.thrust.values()))
    return m


def least_thrust(steps):
    """Follow a curve with thrusters that are off, or push either way with at least 0.8."""
    m, phase = _point_mass(steps, (0, 0), (10, 0)), np.linspace(0, np.pi, steps + 1)
    curve = np.c_[5 - 5 * np.cos(phase), 4 * np.sin(phase) ** 2]
    m.fires = pyo.Var(range(steps), (0, 1), (-1, 1), domain=pyo.Binary)
    for t, a in m.thrust:
        m.rows.add(sum(m.fires[t, a, :]) <= 1)
        m.rows.add(m.thrust[t, a] <= 3 * m.fires[t, a, 1] - 0.8 * m.fires[t, a, -1])
        m.rows.add(m.thrust[t, a] >= 0.8 * m.fires[t, a, 1] - 3 * m.fires[t, a, -1])
    error = sum((m.place[index] - curve[index]) ** 2 for index in m.place)
    m.cost = pyo.Objective(expr=error + sum(thrust**2 for thrust in m.thrust.values()))
    return m


def _scenarios(count, risk):
    m = pyo.ConcreteModel()
    m.fails, m.rows = pyo.Var(range(count), domain=pyo.Binary), pyo.ConstraintList()
    m.seldom = pyo.Constraint(expr=sum(m.fails.values()) <= round(risk * count))
    return m


def chance_transport(depots, shops, scenarios, risk=0.1, seed=0):
    """Ship so that, in most scenarios, no shop runs short."""
    rng, m = np.random.default_rng(seed), _scenarios(scenarios, risk)
    season = rng.normal(1, 0.1, (scenarios, 1))
    demand = rng.uniform(50, 150, shops) * rng.normal(season, 0.15, (scenarios, shops))
    price = rng.uniform(10, 100, (depots, shops))
    m.sent = pyo.Var(range(depots), range(shops), domain=pyo.NonNegativeReals)
    for depot in range(depots):
        m.rows.add(sum(m.sent[depot, :]) <= 2 * demand.mean(0).sum() / depots)
    for (s, shop), wanted in np.ndenumerate(demand):
        m.rows.add(sum(m.sent[:, shop]) >= wanted * (1 - m.fails[s]))
    m.cost = pyo.Objective(expr=sum(price[route] * m.sent[route] for route in m.sent))
    return m


def chance_production(periods, scenarios, risk=0.1, seed=0):
    """Plan output at a quadratic cost so that, in most scenarios, it keeps up with demand."""
    rng, m = np.random.default_rng(seed), _scenarios(scenarios, risk)
    usual = 100 + 40 * np.sin(np.linspace(0, 2 * np.pi, periods))
    so_far = rng.normal(usual, usual / 4, (scenarios, periods)).cumsum(1)
    price = rng.uniform(5, 10, periods) + np.linspace(0.3 * periods, 0, periods)
    m.made = pyo.Var(range(periods), bounds=(0, 300))
    for (s, t), wanted in np.ndenumerate(so_far):
        m.rows.add(sum(m.made[k] for k in range(t + 1)) >= wanted * (1 - m.fails[s]))
    m.cost = pyo.Objective(expr=sum(price[t] * x + 0.02 * x**2 for t, x in m.made.items()))
    return m


def chance_knapsack(items, knapsacks, scenarios, risk=0.1, seed=0):
    """Take shares of items with random weights so that, in most scenarios, all limits hold."""
    rng, m = np.random.default_rng(seed), _scenarios(scenarios, risk)
    usual = rng.uniform(1, 100, (knapsacks, items))
    weight, room = rng.normal(usual, usual / 8, (scenarios, *usual.shape)), usual.sum(1) / 2
    worth = usual.mean(0) + rng.uniform(0, 50, items)
    m.taken = pyo.Var(range(items), bounds=(0, 1))
    for s, k in np.ndindex(scenarios, knapsacks):
        packed = sum(weight[s, k, i] * m.taken[i] for i in m.taken)
        m.rows.add(packed <= room[k] + (weight[s, k].sum() - room[k]) * m.fails[s])
    m.worth = pyo.Objective(expr=sum(worth[i] * m.taken[i] for i in m.taken), sense=pyo.maximize)
    return m

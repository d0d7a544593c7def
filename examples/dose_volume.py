"""A radiotherapy plan with a dose-volume limit: at most 40% of an organ may get a high dose.

Five beams of eight beamlets should give a round tumour an even dose of 1. The model is plain
big-M, so a stock solver gets exactly the same one. The physics is a toy.
"""

import sys

import numpy as np
import pyomo.environ as pyo

import pyomo_stepcvx as sc

VOXELS, HIGH_DOSE, SHARE, M, SECONDS = 120, 0.3, 0.4, 20, 10
rng = np.random.default_rng(0)


def doses(count, centre, radius):
    """What each beamlet gives to each of `count` voxels in a disc. Places are complex numbers."""
    places = centre + radius * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
    along_beams = places[:, None, None] * np.exp(-2j * np.pi * np.arange(5) / 5)[:, None]
    depth, aside = along_beams.real + 3, along_beams.imag - np.linspace(-1.1, 1.1, 8)
    return np.exp(-0.12 * depth - 19 * aside**2).reshape(count, -1)


tumour, organ = doses(200, 0, 1), doses(VOXELS, 1.5 + 0.4j, 0.7)

m = pyo.ConcreteModel()
m.beamlet = pyo.Var(range(40), bounds=(0, 2))
m.high = pyo.Var(range(VOXELS), domain=pyo.Binary)


def dose(voxel):
    return sum(voxel[j] * m.beamlet[j] for j in np.flatnonzero(voxel > 1e-4))


m.spared = pyo.Constraint(
    range(VOXELS), rule=lambda m, i: dose(organ[i]) <= HIGH_DOSE + M * m.high[i]
)
m.volume = pyo.Constraint(expr=sum(m.high.values()) <= SHARE * VOXELS)
m.unevenness = pyo.Objective(
    expr=sum((dose(voxel) - 1) ** 2 for voxel in tumour)
    + 0.1 * sum(beamlet**2 for beamlet in m.beamlet.values())
)

stock = pyo.SolverFactory("scip_direct").solve(m, timelimit=SECONDS, load_solutions=False).problem
print(f"Stock SCIP: objective {stock.upper_bound:.6g}, bound {stock.lower_bound:.6g}")
print(f"solve:      {sc.solve(m, time_limit=SECONDS, progress=sys.stderr.isatty())}")
print(f"High dose:  {sum(high.value for high in m.high.values()):.0f} of {VOXELS} voxels")

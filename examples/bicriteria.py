"""Weigh two efficiencies of a farm, yield per unit of cost and protein per unit of water, and draw their trade-off.

The data is invented. Usage: python bicriteria.py [picture.png]. Needs the extra `plot`.
"""

import sys

import pyomo.environ as pyo
from matplotlib.figure import Figure

from pyomo_lowrank import RankTwoObjective, level_curve

# All per hectare.
YIELD = {"maize": 11.0, "wheat": 7.5, "beans": 3.5, "lupins": 2.0}
COST = {"maize": 0.9, "wheat": 0.8, "beans": 0.6, "lupins": 0.7}
PROTEIN = {"maize": 0.9, "wheat": 0.9, "beans": 1.1, "lupins": 0.8}
WATER = {"maize": 7.0, "wheat": 4.0, "beans": 3.5, "lupins": 1.5}

m = pyo.ConcreteModel()
m.crops = pyo.Set(initialize=list(YIELD))
m.area = pyo.Var(m.crops, bounds=(5, 60))
m.land = pyo.Constraint(expr=sum(m.area.values()) == 100)


def total(per_hectare):
    return sum(per_hectare[crop] * m.area[crop] for crop in m.crops)


m.yield_per_cost = pyo.Expression(expr=total(YIELD) / (20 + total(COST)))
m.protein_per_water = pyo.Expression(expr=total(PROTEIN) / total(WATER))
m.score = RankTwoObjective(
    phi=lambda theta, xi: theta * xi**0.7,
    theta=m.yield_per_cost,
    xi=m.protein_per_water,
    sense=pyo.maximize,
)

results = pyo.SolverFactory("ols").solve(m)
print(f"{results.solver.outcome}: score {pyo.value(m.score):.4f}")
print(", ".join(f"{area.value:.1f} ha of {crop}" for crop, area in m.area.items()))

curve = level_curve(m)
for optimum in curve.local_optima:
    print(
        f"local optimum {optimum.value:.4f}: yield per cost {optimum.theta:.2f}, protein per water {optimum.level:.3f}"
    )

picture = Figure(figsize=(10, 4), layout="constrained")
left, right = picture.subplots(1, 2)
curve.plot_trade_off(left)
curve.plot(right)
picture.savefig(path := sys.argv[1] if len(sys.argv) > 1 else "bicriteria.png")
print(f"saved {path}")

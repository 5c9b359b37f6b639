"""A mean-variance portfolio with a fee whose rate falls as more is placed with one manager.

The data is invented. The fee is (the holdings that pay it) × rate(all holdings with the manager), a rank-three term.
It makes two portfolios locally best: one that avoids the manager, and one that earns the discount.
"""

import pyomo.environ as pyo

from pyomo_lowrank import RankThreeObjective

RETURN = {"bonds": 3.0, "index": 6.5, "property": 6.5, "credit": 6.0, "venture": 11.0}  # % a year
MARKET_RISK = {"bonds": 1, "index": 15, "property": 8, "credit": 5, "venture": 20}
OWN_RISK = {"bonds": 4, "index": 4, "property": 9, "credit": 7, "venture": 20}
FEE_WEIGHT = {"property": 1.0, "credit": 0.8, "venture": 1.5}  # the manager's funds
AVERSION = 0.02


def rate(placed):
    return 0.9 + 4 * pyo.exp(-4 * placed)


m = pyo.ConcreteModel()
m.assets = pyo.Set(initialize=list(RETURN))
m.share = pyo.Var(m.assets, bounds=(0, 0.6))
m.invested = pyo.Constraint(expr=sum(m.share.values()) == 1)

expected = sum(RETURN[i] * m.share[i] for i in m.assets)
variance = sum(MARKET_RISK[i] * m.share[i] for i in m.assets) ** 2
variance += sum((OWN_RISK[i] * m.share[i]) ** 2 for i in m.assets)
placed = sum(m.share[i] for i in FEE_WEIGHT)

m.utility = RankThreeObjective(
    base=expected - AVERSION * variance,
    factor=-sum(FEE_WEIGHT[i] * m.share[i] for i in FEE_WEIGHT),
    level=placed,
    phi=rate,
    sense=pyo.maximize,
)

results = pyo.SolverFactory("ols").solve(m)

print(f"{results.solver.outcome}: utility {pyo.value(m.utility):.4f}")
print(f"{pyo.value(placed):.1%} with the manager, at a rate of {pyo.value(rate(placed)):.2f}%")
for asset in m.assets:
    print(f"{m.share[asset].value:8.1%} {asset}")

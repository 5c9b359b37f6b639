"""Keep the solver that you have: three transformations turn a ratio or a sum of products into models for HiGHS.

The data is invented. A mill makes three papers, and its prices fall as it sells more of them.
"""

import pyomo.environ as pyo

import pyomo_lowrank  # noqa: F401  (registers the transformations)

PRICE = {"news": 50, "office": 80, "card": 65}
PULP = {"news": 1.0, "office": 1.6, "card": 1.2}
ENERGY = {"news": 2.0, "office": 2.5, "card": 3.5}

m = pyo.ConcreteModel()
m.papers = pyo.Set(initialize=list(PRICE))
m.made = pyo.Var(m.papers, bounds=(5, 40))
m.pulp = pyo.Constraint(expr=sum(PULP[i] * m.made[i] for i in m.papers) <= 100)
sales = sum(PRICE[i] * m.made[i] for i in m.papers)
energy = 60 + sum(ENERGY[i] * m.made[i] for i in m.papers)
highs = pyo.SolverFactory("highs")

# A ratio has an equivalent LP.
m.sales_per_energy = pyo.Objective(expr=sales / energy, sense=pyo.maximize)
charnes_cooper = pyo.TransformationFactory("lowrank.charnes_cooper")
lp = charnes_cooper.create_using(m)
pyo.assert_optimal_termination(highs.solve(lp))
charnes_cooper.propagate_solution(lp, m)
best_ratio = pyo.value(m.sales_per_energy)
print(f"charnes_cooper: the most sales per unit of energy is {best_ratio:.3f}")

# Products have relaxations. Each gives a bound, and a feasible plan to set beside it.
m.sales_per_energy.deactivate()
discount = 0.004 * m.made["news"] + 0.012 * m.made["office"] + 0.002 * m.made["card"]
m.profit = pyo.Objective(expr=sales * (1 - discount) - 3 * energy, sense=pyo.maximize)
brackets = {}
for name in ("mccormick", "dc_underestimator"):
    relaxed = pyo.TransformationFactory(f"lowrank.{name}").create_using(m)
    pyo.assert_optimal_termination(highs.solve(relaxed))
    brackets[name] = reached, bound = pyo.value(relaxed.profit), pyo.value(relaxed.component(name).objective)
    print(f"{name}: the best profit is between {reached:.1f} and {bound:.1f}")

pyo.SolverFactory("ols").solve(m)
print(f"ols: it is {pyo.value(m.profit):.1f}")

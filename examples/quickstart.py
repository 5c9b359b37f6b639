"""Plan a workshop's week: the least cost per unit made, plus a charge for the waste per hour worked.

The data is invented. The objective is a sum of two ratios, so it is not convex; `ols` proves its optimum global.
"""

import pyomo.environ as pyo

import pyomo_lowrank  # noqa: F401  (registers the solver)

m = pyo.ConcreteModel()
m.chairs = pyo.Var(bounds=(0, 40))
m.tables = pyo.Var(bounds=(0, 30))

cost = 200 + 12 * m.chairs + 30 * m.tables
units = m.chairs + m.tables
waste = 4 * m.chairs + m.tables
hours = 10 + m.chairs + 2 * m.tables

m.orders = pyo.Constraint(expr=units >= 20)
m.shift = pyo.Constraint(expr=hours <= 80)
m.objective = pyo.Objective(expr=cost / units + 4 * waste / hours)

results = pyo.SolverFactory("ols").solve(m)

print(f"outcome: {results.solver.outcome}")
print(f"objective: {pyo.value(m.objective):.4f}")
print(f"chairs: {m.chairs.value:.2f}")
print(f"tables: {m.tables.value:.2f}")

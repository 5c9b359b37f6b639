"""Charge a furnace at the least cost per tonne of steel, with limits on the composition of the melt.

The data is invented. A bigger charge spreads the fixed cost of a heat, but the cheap materials run out.
"""

import pyomo.environ as pyo

import pyomo_lowrank  # noqa: F401  (registers the solver)

PRICE = {"turnings": 190, "shredded": 290, "plate": 350, "pig iron": 470}  # per tonne charged
YIELD = {"turnings": 0.80, "shredded": 0.92, "plate": 0.95, "pig iron": 0.94}
COPPER = {"turnings": 0.45, "shredded": 0.25, "plate": 0.12, "pig iron": 0.01}  # % of the steel that it yields
STOCK = {"turnings": 30, "shredded": 45, "plate": 35, "pig iron": 60}
COST_OF_A_HEAT, CAPACITY, MOST_COPPER = 6000, 140, 0.20

m = pyo.ConcreteModel()
m.materials = pyo.Set(initialize=list(PRICE))
m.charge = pyo.Var(m.materials, bounds=lambda _, i: (0, STOCK[i]))

m.cost = pyo.Expression(expr=COST_OF_A_HEAT + sum(PRICE[i] * m.charge[i] for i in m.materials))
m.steel = pyo.Expression(expr=sum(YIELD[i] * m.charge[i] for i in m.materials))
m.copper = pyo.Expression(expr=sum(COPPER[i] * YIELD[i] * m.charge[i] for i in m.materials) / m.steel)

m.furnace = pyo.Constraint(expr=sum(m.charge.values()) <= CAPACITY)
m.order = pyo.Constraint(expr=m.steel >= 60)
m.grade = pyo.Constraint(expr=m.copper <= MOST_COPPER)  # a limit on a ratio can stay a ratio
m.cost_per_tonne = pyo.Objective(expr=m.cost / m.steel)

results = pyo.SolverFactory("ols").solve(m)

print(f"{results.solver.outcome}: {pyo.value(m.cost_per_tonne):.2f} per tonne")
print(f"{pyo.value(m.steel):.1f} t of steel with {pyo.value(m.copper):.3f}% copper, from")
for material in m.materials:
    print(f"{m.charge[material].value:8.1f} t {material}")

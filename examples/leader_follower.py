"""A supplier sets day and night prices for power, and a factory answers by shifting its load or running a generator.

The data is invented. Pyomo's `core.kkt` replaces the factory's problem by its optimality conditions, and `ols`
branches on their complementarity pairs, so there is no big M to guess.
"""

import pyomo.environ as pyo
from pyomo.common.numeric_types import RegisterNumericType

import pyomo_lowrank  # noqa: F401  (registers the solver)

WHOLESALE = {"day": 70, "night": 30}  # the supplier's cost per MWh
PREFERRED = {"day": 60, "night": 20}  # the load that suits the factory, in MWh
NEED, GENERATOR_COST, GENERATOR_SIZE, NUISANCE = 80, 95, 30, 0.8

m = pyo.ConcreteModel()
m.periods = pyo.Set(initialize=list(WHOLESALE))
m.price = pyo.Var(m.periods, bounds=(0, 150))
m.regulator = pyo.Constraint(expr=sum(m.price.values()) / 2 <= 100)

m.factory = factory = pyo.Block()
factory.bought = pyo.Var(m.periods, bounds=(0, 70))
factory.generated = pyo.Var(bounds=(0, GENERATOR_SIZE))
factory.need = pyo.Constraint(expr=sum(factory.bought.values()) + factory.generated == NEED)
factory.cost = pyo.Objective(
    expr=sum(m.price[t] * factory.bought[t] + NUISANCE * (factory.bought[t] - PREFERRED[t]) ** 2 for t in m.periods)
    + GENERATOR_COST * factory.generated
)
RegisterNumericType(type(pyo.minimize))  # core.kkt multiplies by the sense, and would warn about its type
pyo.TransformationFactory("core.kkt").apply_to(factory, parameterize_wrt=[m.price])

m.profit = pyo.Objective(
    expr=sum((m.price[t] - WHOLESALE[t]) * factory.bought[t] for t in m.periods), sense=pyo.maximize
)

results = pyo.SolverFactory("ols").solve(m)

print(f"{results.solver.outcome}: profit {pyo.value(m.profit):.2f}")
for period in m.periods:
    print(f"{period}: {factory.bought[period].value:.1f} MWh at {m.price[period].value:.2f}")
print(f"generator: {factory.generated.value:.1f} MWh")

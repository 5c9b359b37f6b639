"""Share freight among carriers for the least cost × delay. Ipopt stops at a local optimum; `ols` goes on.

The data is invented. A product of two positive forms can have a local minimum at many vertices.
"""

import pyomo.environ as pyo

import pyomo_lowrank  # noqa: F401  (registers the solver)

COST = {"air": 90, "express": 60, "road": 30, "rail": 14, "barge": 6}  # per tonne
DAYS = {"air": 1, "express": 2, "road": 6, "rail": 9, "barge": 14}
TODAY = {"air": 0.45, "express": 0.45, "road": 0.1, "rail": 0, "barge": 0}

m = pyo.ConcreteModel()
m.carriers = pyo.Set(initialize=list(COST))
m.share = pyo.Var(m.carriers, bounds=(0, 0.8), initialize=TODAY)
m.all_sent = pyo.Constraint(expr=sum(m.share.values()) == 1)
cost = sum(COST[i] * m.share[i] for i in m.carriers)
delay = sum(DAYS[i] * m.share[i] for i in m.carriers)
m.burden = pyo.Objective(expr=cost * (0.5 + delay))


def solve_with(name):
    results = pyo.SolverFactory(name).solve(m)
    plan = ", ".join(f"{share.value:.0%} {carrier}" for carrier, share in m.share.items() if share.value > 1e-4)
    print(f"{name}: {results.solver.termination_condition}, {pyo.value(m.burden):.2f} with {plan}")
    return results


if pyo.SolverFactory("ipopt").available(exception_flag=False):
    solve_with("ipopt")
else:
    print("Ipopt is not installed, so there is no local optimum to show.")

results = solve_with("ols")
print(f"No plan is below {results.problem.lower_bound:.2f}.")

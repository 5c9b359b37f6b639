"""Solve one model for each scenario on a dask.distributed cluster. Models, the solver and results all pickle.

The data is invented. This starts two workers on this machine; for a real cluster, give `Client` its scheduler's
address, and install this package on the workers. Needs `pip install "dask[distributed]"`.
"""

import pyomo.environ as pyo
from dask.distributed import Client, LocalCluster

from pyomo_lowrank import PowerRatioObjective

GAS_PRICES = [10, 20, 30, 40, 50, 60, 70, 80]


def boiler_house(gas_price):
    """The least cost per unit of benefit, where more heat has a diminishing benefit."""
    m = pyo.ConcreteModel()
    m.gas = pyo.Var(bounds=(0, 50))
    m.wood = pyo.Var(bounds=(0, 30))
    heat = 0.9 * m.gas + 0.7 * m.wood
    m.demand = pyo.Constraint(expr=heat >= 25)
    m.emissions = pyo.Constraint(expr=m.gas + 2 * m.wood <= 80)
    m.unit_cost = PowerRatioObjective(numerator=400 + gas_price * m.gas + 25 * m.wood, denominator=heat, beta=0.8)
    return m


def solve(solver, model):
    """This runs on a worker, which has a copy of the model. So the solved copy goes back with the results."""
    return model, solver.solve(model)


def main():
    solver = pyo.SolverFactory("ols", options={"time_limit": 60})
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        solved = client.gather([client.submit(solve, solver, boiler_house(price)) for price in GAS_PRICES])
    for price, (m, results) in zip(GAS_PRICES, solved, strict=True):
        plan = f"gas {m.gas.value:.1f}, wood {m.wood.value:.1f}"
        print(f"gas at {price}: {results.solver.outcome}, {pyo.value(m.unit_cost):.4f} with {plan}")


if __name__ == "__main__":
    main()

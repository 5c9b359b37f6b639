"""The sparse routes, on models too large for dense algebra, against answers found another way."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_lowrank  # noqa: F401


def dot(weights, variables):
    return pyo.quicksum(w * v for w, v in zip(weights.tolist(), variables.values(), strict=True))


def solve(m):
    results = pyo.SolverFactory("ols").solve(m, timelimit=120)
    assert results.solver.outcome == "optimal"
    return results


def test_wide_transport_ratio_meets_dinkelbachs_condition():
    rng, side = np.random.default_rng(0), 50
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(side), range(side), bounds=(0, None))
    m.supply = pyo.Constraint(range(side), rule=lambda m, i: sum(m.x[i, :]) <= 12)
    m.demand = pyo.Constraint(range(side), rule=lambda m, j: sum(m.x[:, j]) == 10)
    cost, profit = (dot(rng.uniform(1, 100, side * side), m.x) for _ in range(2))
    m.objective = pyo.Objective(expr=cost / profit)
    solve(m)
    m.objective.expr = cost - pyo.value(m.objective) * profit
    pyo.SolverFactory("highs").solve(m)
    assert pyo.value(m.objective) == pytest.approx(0, abs=1e-6)


def test_products_of_long_forms_need_no_square_matrix():
    """On the simplex the minimum of a concave function is at a corner."""
    rng, size = np.random.default_rng(1), 20_000
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(0, None))
    m.whole = pyo.Constraint(expr=dot(np.ones(size), m.x) == 1)
    weights = rng.normal(size=(3, size))
    m.objective = pyo.Objective(expr=-sum(dot(row, m.x) ** 2 for row in weights))
    assert "3 nonconvex directions" in solve(m).solver.structure
    assert pyo.value(m.objective) == pytest.approx(-(weights**2).sum(axis=0).max())


def test_convex_squares_of_a_wide_model_go_by_tangents():
    rng, size = np.random.default_rng(2), 3000
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(0, None))
    m.whole = pyo.Constraint(expr=dot(np.ones(size), m.x) == 1)
    m.u = pyo.Var(range(2), bounds=(-1, 2))
    a, b = (dot(row, m.x) for row in rng.normal(size=(2, size)))
    m.objective = pyo.Objective(expr=(a - m.u[0] / 2) ** 2 + (b + m.u[1] / 2) ** 2 - m.u[0] ** 2 - m.u[1] ** 2)
    solve(m)
    assert pyo.value(m.objective) == pytest.approx(-8)


def test_sparse_rank_three_against_its_closed_form():
    """With s = Σx, the least Σ(xᵢ − aᵢ)² is (s − Σa)²/n while no bound binds."""
    rng, size = np.random.default_rng(3), 1500
    centre = rng.uniform(-1, 1, size)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=(-3, 3))
    m.y = pyo.Var(bounds=(1, 2))
    total = dot(np.ones(size), m.x)
    m.mean = pyo.Constraint(expr=(-size, total, size))
    spread = pyo.quicksum(x * x - 2 * a * x + a * a for x, a in zip(m.x.values(), centre.tolist(), strict=True))
    m.objective = pyo.Objective(expr=spread + 100 * m.y * pyo.sin(3 * total / size))
    assert "rank three" in solve(m).solver.structure
    s = np.linspace(-size, size, 400_001)
    assert pyo.value(m.objective) == pytest.approx(((s - centre.sum()) ** 2 / size + 200 * np.sin(3 * s / size)).min())

"""What the tests of the transformations share: a small region, and comparisons with handwritten target models."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import printed
from pyomo.repn import generate_standard_repn

from pyomo_lowrank import UnsupportedModelError

CHARNES_COOPER = pyo.TransformationFactory("lowrank.charnes_cooper")
MCCORMICK = pyo.TransformationFactory("lowrank.mccormick")
DC = pyo.TransformationFactory("lowrank.dc_underestimator")
RELAXATIONS = [("mccormick", name) for name in ("envelope", "u1", "u2")]
RELAXATIONS += [("dc_underestimator", name) for name in ("u0", "u3", "u4", "u5", "u6", "u7")]
SENSES = [pyo.minimize, pyo.maximize]
VERTICES = [(1, 1), (4, 1), (4, 2), (3, 3), (0, 3), (0, 2)]
GRID = [(x, y) for x in np.linspace(0, 4, 81).tolist() for y in np.linspace(1, 3, 41).tolist() if 2 <= x + y <= 6]


def hexagon(objective, sense=pyo.minimize):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 4))
    m.y = pyo.Var(bounds=(1, 3))
    m.total = pyo.Constraint(expr=(2, m.x + m.y, 6))
    if objective:
        m.goal = pyo.Objective(expr=objective(m.x, m.y), sense=sense)
    return m


def best(objective, sense, points=GRID):
    return sense * min(sense * objective(*point) for point in points)


def active_objective(model):
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    return objective


def optimum(model, solver="highs"):
    pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(model))
    return pyo.value(active_objective(model))


def assert_same(expression, target):
    difference = generate_standard_repn(expression - target)
    assert difference.nonlinear_expr is None
    assert max(map(abs, [difference.constant, *difference.linear_coefs, *difference.quadratic_coefs])) < 1e-9


def assert_rows(component, targets):
    """Each target is the smaller side of the constraint minus the larger, or for an equation left minus right."""
    assert set(component) == set(targets)
    for index, target in targets.items():
        assert_same(component[index].expr.args[0] - component[index].expr.args[1], target)


def assert_refused(transformation, model, message, error=UnsupportedModelError, **options):
    before = printed(model)
    for call in (transformation.apply_to, transformation.create_using):
        with pytest.raises(error, match=message):
            call(model, **options)
        assert printed(model) == before


def ratio(x, y):
    return (2 * x + y + 1) / (x + 3 * y + 2)


def products(x, y):
    return (x - y) * (x + 2 * y - 6) + (x - 2) * (y - 2) + x

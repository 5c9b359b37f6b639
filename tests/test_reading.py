"""What real models hold is read as Pyomo means it."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from models import PLUS, build, near, optimum, solve
from pyomo.core.expr import LinearExpression, MaxExpression, MinExpression
from pyomo.mpec import Complementarity, complements

X, Y = (0, 4), (1, 3)


def ratio():
    """Greatest at x = 3, y = 1."""
    return build(lambda x=X, y=Y: ((2 * x + 1) / (y + 1), x + y <= 4), pyo.maximize)


def on_grid(m):
    """The least objective on a grid over x and y, by Pyomo's own evaluation."""
    values = []
    for x, y in itertools.product(*(np.linspace(*v.bounds, 21).tolist() for v in (m.x, m.y))):
        m.x.value, m.y.value = x, y
        values.append(pyo.value(m.objective))
    return min(values)


def test_blocks_indexed_and_ranged_constraints_and_named_expressions():
    m = pyo.ConcreteModel()
    m.plant = pyo.Block(["north", "south"])
    for plant, price, most in ((m.plant["north"], 2, 3), (m.plant["south"], 5, 10)):
        plant.line = pyo.Block()
        plant.line.make = pyo.Var([1, 2], within=pyo.NonNegativeReals)
        plant.output = pyo.Expression(expr=sum(plant.line.make.values()))
        plant.cost = pyo.Expression(expr=price * plant.output + 4)
        plant.line.limit = pyo.Constraint([1, 2], rule=lambda line, k, most=most: (0.5, line.make[k], most))
    m.output = pyo.Expression(expr=sum(m.plant[:].output))
    m.demand = pyo.Constraint(expr=pyo.inequality(8, m.output, 20))
    m.plant["south"].unit_cost = pyo.Objective(expr=sum(m.plant[:].cost) / m.output)
    assert optimum(m) == near((2 * 6 + 5 * 2 + 8) / 8)


def test_a_block_is_solved_alone_with_the_variables_that_it_uses():
    m = ratio()
    m.part = pyo.Block()
    m.part.objective = pyo.Objective(expr=-m.x * m.y)
    assert solve(m.part).problem.upper_bound == near(-12)
    assert (m.x.value, m.y.value) == near((4, 3))


def test_an_instance_of_an_abstract_model():
    m = pyo.AbstractModel()
    m.things = pyo.Set()
    m.weight = pyo.Param(m.things)
    m.x = pyo.Var(m.things, bounds=(1, 2))
    m.objective = pyo.Objective(rule=lambda m: pyo.sum_product(m.weight, m.x) / pyo.summation(m.x))
    assert optimum(m.create_instance({None: {"things": {None: "ab"}, "weight": {"a": 1, "b": 4}}})) == near(2)


def test_one_solver_sees_every_change_to_the_model():
    m, opt = build(lambda x=X, y=Y: (0,)), pyo.SolverFactory("ols")
    m.p = pyo.Param(["price", "limit", "power", "most"], initialize=1, mutable=True)
    m.top = pyo.Expression(expr=m.p["price"] * m.x + 1)
    m.objective.expr = -m.top / m.y ** m.p["power"]
    m.limit = pyo.Constraint(expr=m.x + m.y <= 4 * m.p["limit"])
    m.y.setlb(m.p["most"])
    changes = [
        (lambda: None, -4),
        (lambda: m.p["price"].set_value(2), -7),
        (lambda: m.p["limit"].set_value(0.75), -5),
        (lambda: m.p["most"].set_value(2), -1.5),
        (lambda: m.p["power"].set_value(2), -0.75),
        (m.limit.deactivate, -2.25),
        (lambda: m.x.fix(1), -0.75),
        (lambda: m.top.set_value(m.x - 10), 1),
        (m.x.unfix, 6 / 9),
        (lambda: m.objective.set_sense(pyo.maximize), 2.5),
    ]
    for change, expected in changes:
        change()
        assert opt.solve(m).problem.upper_bound == near(expected) == pyo.value(m.objective)


def test_deactivated_parts_are_left_out():
    m = ratio()
    m.off = pyo.Block([1, 2])
    m.off[1].never = pyo.Constraint(expr=pyo.sin(m.x * m.y) >= 2)
    m.off[1].objective = pyo.Objective(expr=m.x)
    m.off[2].pair = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    m.off[2].sos = pyo.SOSConstraint(rule=lambda _: [m.x, m.y], sos=2)
    m.c.add(m.x <= 1)
    for part in (m.off[1], m.off[2].pair, m.off[2].sos, m.c[2]):
        part.deactivate()
    assert optimum(m) == near(3.5)


def test_fixed_variables_are_numbers_wherever_they_stand():
    m = build(lambda a, b, z, x=X, y=Y: (a * x**b / (y - pyo.floor(a) * b), x * b * b + z * x * y <= 12))
    m.a.fix(-1.5), m.b.fix(2), m.z.fix(0)
    assert optimum(m) == near(-1.5 * 9 / 5)
    assert (m.a.value, m.b.value, m.z.value) == (-1.5, 2, 0)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize(
    "objective",
    [
        lambda x=X, y=Y: ((x + 1) / (-y - x),),
        lambda x=X, y=Y: ((x - 2) * (y - 9) ** -1,),
        lambda x=X, y=Y: ((x - 2) / (y - 9) ** 3 * 100,),
        lambda x=X, y=Y: (x / (y - 9) + y / (x + 1) + (x - y) / (-1 - y),),
        lambda x=X, y=Y: ((x - 1) / (-1 - x * y),),
        lambda x=X, y=Y: ((x - 1) / -pyo.exp(y),),
        lambda x=X, y=Y: ((x - 1) / (-2 * y * abs(x + 3)),),
        lambda x=X, y=Y: ((x - 1) / -pyo.log(y / 9),),
        lambda x=X, y=Y: ((-MaxExpression((x, y))) ** -2,),
        lambda x=X, y=Y: (x / MinExpression((y - y - 1, x - x)),),
        lambda x=X, y=Y: (x / (y - 4) + pyo.sqrt(4 - y),),
    ],
)
def test_negative_denominators(objective, sense):
    m, grid = build(objective, sense), build(objective)
    grid.objective.expr = int(sense) * grid.objective.expr
    assert -0.01 <= int(sense) * optimum(m) - on_grid(grid) <= 1e-5


def test_variables_of_the_objective_alone_and_those_that_cancel_get_values():
    m = build(lambda gone=(2, 3), nought=(5, 6), x=X, y=Y: ((x - 1) ** 2 * y + gone - gone + 0 * nought + y,))
    assert optimum(m) == near(1)
    assert None not in (m.gone.value, m.nought.value)


def test_units():
    pytest.importorskip("pint")
    u, m = pyo.units, pyo.ConcreteModel()
    m.mass, m.time = pyo.Var(bounds=(1, 9), units=u.kg), pyo.Var(bounds=(1, 2), units=u.hour)
    m.most = pyo.Param(initialize=3000, units=u.g, mutable=True)
    m.limit = pyo.Constraint(expr=m.mass <= u.convert(m.most, u.kg) + 2 * u.kg / u.hour * m.time)
    m.rate = pyo.Objective(expr=u.convert(m.mass / m.time, u.g / u.min), sense=pyo.maximize)
    assert optimum(m) == near(5000 / 60)


def test_numpy_numbers_and_hand_made_linear_expressions():
    m = ratio()
    top = LinearExpression(constant=np.float32(1), linear_coefs=[np.int64(1), np.float64(1)], linear_vars=[m.x, m.x])
    m.objective.expr = top / (np.array([0, 1]) @ np.array([m.x, m.y]) + np.int32(1))
    assert optimum(m) == near(3.5)


FUNCTIONS = {
    **dict.fromkeys([pyo.exp, pyo.sin, pyo.cos, pyo.atan, pyo.sinh, pyo.cosh, pyo.tanh, pyo.asinh, abs], (-2, 3)),
    **dict.fromkeys([pyo.sqrt, pyo.log, pyo.log10], (0.5, 7)),
    **dict.fromkeys([pyo.asin, pyo.acos], (-1, 1)),
    pyo.tan: (-1.2, 1.4),
    pyo.acosh: (1, 5),
    pyo.atanh: (-0.9, 0.95),
    lambda x: 2**x: (-2, 3),
    lambda x: x**x: (0.1, 2),
    lambda x: x**-1.5: (0.5, 3),
    lambda x: x**3: (-2, 2),
    lambda x: MaxExpression((x, 1 - 2 * x, 0.5)): (-2, 3),
    lambda x: MinExpression((x * x, 2 - x)): (-2, 3),
}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_each_function(function, sign):
    m = build(lambda x=FUNCTIONS[function]: (sign * (function(x) - 0.7 * x),))
    values = [pyo.value(m.objective) for m.x.value in np.linspace(*m.x.bounds, 601).tolist()]
    assert -0.01 <= optimum(m) - min(values) <= 1e-5


def test_a_condition_on_data_chooses_its_branch():
    m = ratio()
    m.flat = pyo.Param(initialize=0, mutable=True)
    m.objective.expr = pyo.Expr_if(m.flat >= 1, m.x + m.y, m.objective.expr)
    assert optimum(m) == near(3.5)
    m.flat = 1
    assert optimum(m) == near(4)


def test_named_expressions_that_share_their_past_are_opened_once():
    m = build(lambda x=X, y=Y: (0,))
    m.stock = pyo.Expression(range(200))
    m.stock[0], m.stock[1] = m.x, m.y
    for t in range(2, 200):
        m.stock[t] = 0.5 * m.stock[t - 1] + 0.5 * m.stock[t - 2]
    m.objective.expr = m.stock[199] / (m.x + 1)
    assert solve(m).problem.upper_bound == near((4 / 3 + 2 / 3) / 5)


@pytest.mark.parametrize("huge", [math.inf, 1e20, 1e30])
def test_huge_bounds_are_infinite(huge):
    assert solve(build(lambda x=(0, huge), y=Y: (-x * y, (-huge, x - y, huge)))).solver.outcome == "unbounded"


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        (lambda x, y: x * (y - 1) == 0, -9),
        (lambda x, y: (4 - x) * (3 - y) == 0, -11),
        (lambda x, y: (x - 1) * (y - 2) == 0, -10),
        (lambda x, y: x * (y - 1) <= 0, -9),
        (lambda x, y: x * (1 - y) >= 0, -9),
        (lambda x, y: x * (y - 1) + x * x <= 0, -3),
        (lambda x, y: (x - y) ** 2 == 0, -9),
    ],
)
def test_products_that_must_be_zero(row, expected):
    assert optimum(build(lambda x=X, y=Y: (-2 * x - y, row(x, y)))) == near(expected)


@pytest.mark.parametrize(
    ("sides", "target", "expected"),
    [
        (lambda x, y: (x >= 0, y >= 0), (1, 2), (0, 2)),
        (lambda x, y: (x <= 3, y + x >= 1), (2.5, 2), (3, 2)),
        (lambda x, y: (pyo.inequality(0, x, 3), y), (1, 2), (0, 2)),
        (lambda x, y: (pyo.inequality(0, x, 3), y), (1, -4), (3, -4)),
        (lambda x, y: (y, pyo.inequality(0, x, 3)), (1, 0.5), (1, 0)),
        (lambda x, y: (pyo.inequality(0, x, None), y >= 0), (1, 2), (0, 2)),
        (lambda x, y: (x + y == 1, y), (1, 2), (0, 1)),
    ],
)
def test_each_form_of_complementarity(sides, target, expected):
    m = build(lambda x=(-9, 9), y=(-9, 9): ((x - target[0]) ** 2 + (y - target[1]) ** 2,))
    m.pair = Complementarity(expr=complements(*sides(m.x, m.y)))
    assert solve(m).solver.outcome == "optimal"
    assert (m.x.value, m.y.value) == pytest.approx(expected, abs=1e-3)


def test_indexed_complementarity_with_a_skipped_member_and_a_fixed_side():
    m = build(lambda x=X, y=Y, z=PLUS: (-x - y,))
    m.pair = Complementarity(
        [1, 2], rule=lambda m, k: complements(m.x >= 0, m.z >= 0) if k == 1 else Complementarity.Skip
    )
    for z, expected in ((0, -7), (1, -3)):
        m.z.fix(z)
        assert optimum(m) == near(expected)


def no_objective():
    m = build(lambda x=X, y=Y: (0, x - y == 1))
    del m.objective
    return m


def all_fixed(limit):
    m = build(lambda x=X, y=Y: (x + 2 * y, x + y <= limit))
    m.x.fix(1), m.y.fix(2)
    return m


def fixed_outside_its_bounds():
    m = build(lambda x=X, y=Y: (x + y,))
    m.x.fix(9)
    return m


def never():
    m = build(lambda x=X: (x,))
    m.never = pyo.Constraint(expr=pyo.Constraint.Infeasible)
    return m


BARE = {
    "empty": pyo.ConcreteModel,
    "unused variable": lambda: build(lambda x=X: (3,)),
    "no objective": no_objective,
    "constant objective": lambda: build(lambda x=X: (3, x >= 1)),
    "no constraints": lambda: build(lambda x=X, y=Y: (y - x,)),
    "no constraints, unbounded": lambda: build(lambda x: (x,)),
    "crossed bounds": lambda: build(lambda x=(2, 1): (x,)),
    "all fixed": lambda: all_fixed(3),
    "all fixed, infeasible": lambda: all_fixed(2),
    "fixed outside its bounds": fixed_outside_its_bounds,
    "never": never,
}


@pytest.mark.parametrize("name", BARE)
def test_bare_models_end_as_with_highs(name):
    ours, theirs = (pyo.SolverFactory(solver).solve(BARE[name](), load_solutions=False) for solver in ("ols", "highs"))
    assert ours.solver.termination_condition == theirs.solver.termination_condition
    assert len(ours.solution) == len(theirs.solution) or name in ("no objective", "no constraints, unbounded")
    if pyo.check_optimal_termination(theirs) and name != "no objective":
        assert ours.problem.upper_bound == near(theirs.problem.upper_bound)


def test_without_an_objective_a_feasible_point_is_loaded():
    solve(m := no_objective())
    assert m.x.value - m.y.value == near(1)

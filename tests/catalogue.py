"""Small problems whose answers are known in closed form, for every kind of objective."""

import math
from typing import NamedTuple

import pyomo.environ as pyo
from pyomo.environ import exp, log, sin, sqrt

import pyomo_lowrank  # noqa: F401

PLUS, FREE, UNIT = (0, None), (None, None), (0, 1)


class Known(NamedTuple):
    sense: str
    objective: object
    bounds: tuple
    rows: object
    outcome: str
    value: float | None = None

    def model(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(len(self.bounds)), bounds=lambda _, j: self.bounds[j])
        m.rows = pyo.ConstraintList()
        for row in self.rows(*m.x.values()) if self.rows else []:
            m.rows.add(row)
        sense = pyo.minimize if self.sense == "min" else pyo.maximize
        m.objective = pyo.Objective(expr=self.objective(*m.x.values()), sense=sense)
        return m


def bound_of(model, results):
    return results.problem.lower_bound if model.objective.is_minimizing() else results.problem.upper_bound


RANK_TWO = {
    # Cambini, Carosi, Martein and Valipour, "Simplex-like sequential methods for a class of generalized fractional
    # programs", Example 1.
    "ratio of powers": Known(
        "max",
        lambda x, y: (x + y + 1) ** 3 / (3 * x + 2 * y + 1) ** 2,
        (PLUS, PLUS),
        lambda x, y: [x + 6 * y <= 30, 3 * x + 8 * y <= 45],
        "optimal",
        16**3 / 46**2,
    ),
    "product on an edge": Known(
        "max", lambda x, y: (x + 1) * (y + 2), (PLUS, PLUS), lambda x, y: [x + y <= 4], "optimal", 12.25
    ),
    "two ratios": Known(
        "min",
        lambda x, y, z: (x + z + 1) / (y + 2) + 4 * (y + z + 2) / (x + 1),
        ((0, 9), (0, 3), UNIT),
        None,
        "optimal",
        4,
    ),
    "cycle of ratios": Known(
        "min", lambda x, y, z: x / y + 2 * y / z + 4 * z / x, ((1, 5), (1, 2), (1, 1.5)), None, "optimal", 6
    ),
    "narrow dip": Known(
        "min", lambda x, y: y + 1 - 2 * exp(-(((x - 0.3141) / 1e-6) ** 2)), (UNIT, UNIT), None, "optimal", -1
    ),
    "minimum inside": Known(
        "min",
        lambda x, y: (x + y - 1) ** 2 * (2 + sin(x - y)) + (x - y - 0.25) ** 4 + 3,
        (UNIT, UNIT),
        None,
        "optimal",
        3,
    ),
    "falling in theta": Known(
        "min", lambda x, y, z: exp(-x / (z + 1)) + (y / (z + 2) - 0.3) ** 2, (UNIT,) * 3, None, "optimal", math.exp(-1)
    ),
}

RANK_THREE = {
    # Carosi and Martein, "A sequential method for a class of pseudoconcave fractional problems", Example 4.1.
    "linear plus ratio": Known(
        "max",
        lambda x, y: -x - y + (80 * x + 60 * y - 1) / (x + y + 1),
        (PLUS, (0, 2)),
        lambda x, y: [x - 4 * y <= 2],
        "optimal",
        77 - 2 * 69**0.5,
    ),
    "definite plus exponential": Known(
        "min",
        lambda x, y, z: x**2 + y**2 + z**2 - 2 * z + x * exp(y + z),
        ((-9, 9), (0, 0.5), (1, 1.5)),
        None,
        "optimal",
        -0.5 - math.e**4 / 4,
    ),
}

TREE = {
    "three squares": Known(
        "max",
        lambda x, y, z: x**2 + 2 * y**2 + 3 * z**2,
        (UNIT,) * 3,
        lambda x, y, z: [x + y + z <= 2.5],
        "optimal",
        5.25,
    ),
    "volume": Known(
        "max", lambda x, y, z: x * y * z, (PLUS,) * 3, lambda x, y, z: [x + 2 * y + 2 * z <= 72], "optimal", 3456
    ),
    "three ratios": Known(
        "min",
        lambda x, y, z: x / y + 2 * y / z + 4 * z / x + (x - 2) ** 2,
        ((1, 5), (1, 3), (1, 1.5)),
        None,
        "optimal",
        6,
    ),
    "product of six": Known("max", lambda *x: math.prod(x), (PLUS,) * 6, lambda *x: [sum(x) <= 12], "optimal", 64),
    "three logarithms": Known(
        "max",
        lambda x, y, z: log(x * y * z),
        (PLUS,) * 3,
        lambda x, y, z: [x + 2 * y + 3 * z <= 3],
        "optimal",
        -math.log(6),
    ),
    "entropy": Known(
        "min",
        lambda x, y, z: x * log(x) + y * log(y) + z * log(z),
        (UNIT,) * 3,
        lambda x, y, z: [x + y + z == 1],
        "optimal",
        -math.log(3),
    ),
}

REFORMULATED = {
    "single ratio": Known("max", lambda x, y: (2 * x + y) / (x + 3 * y + 1), (UNIT, UNIT), None, "optimal", 1),
    "convex quadratic": Known(
        "min", lambda x, y: (x - 3) ** 2 + (y - 1) ** 2, (PLUS, PLUS), lambda x, y: [x + y <= 2], "optimal", 2
    ),
    "quadratic over affine": Known(
        "min", lambda x, y, z: (x**2 + y**2 + z**2 + 3) / (x + y + z), ((0.1, 4),) * 3, None, "optimal", 2
    ),
    "coefficient of variation": Known(
        "min",
        lambda x, y, z: sqrt(x**2 + y**2 + z**2) / (x + 2 * y + 2 * z),
        (PLUS,) * 3,
        lambda x, y, z: [x + y + z == 1],
        "optimal",
        1 / 3,
    ),
    "Sharpe": Known(
        "max",
        lambda x, y, z: (x + 2 * y + 2 * z) / sqrt(x**2 + y**2 + z**2),
        (PLUS,) * 3,
        lambda x, y, z: [x + y + z == 1],
        "optimal",
        3,
    ),
}

OPEN = {
    "approaches one": Known("max", lambda x: x / (x + 1), (PLUS,), None, "not_attained", 1),
    "large constant": Known("min", lambda x: 1e7 + 1 / (x + 1), (PLUS,), None, "not_attained", 1e7),
    "attained and approached": Known("min", lambda x: (x - 100) ** 2 * exp(-x / 50), (PLUS,), None, "optimal", 0),
    "far away": Known("min", lambda x, y: (y + 1) * (2 + (x / 7e10 - 1) ** 2), (PLUS, PLUS), None, "optimal", 2),
    "falls slowly": Known("min", lambda x, y: y - log(x + 1), (PLUS, PLUS), None, "unbounded"),
    "falls late": Known("min", lambda x, y: (y + 1) * (x - 1e-9 * x**1.5), (PLUS, UNIT), None, "unbounded"),
    "leading terms cancel": Known(
        "min", lambda x, y: sqrt(x**2 + 4 * x + 5) - x + y, (PLUS, UNIT), None, "not_attained", 2
    ),
    "fading wave": Known("min", lambda x: (2 + sin(x)) * (1 + 1 / (x + 1)), (PLUS,), None, "not_attained", 1),
    "growing wave": Known("min", lambda x, y: (x + y) * sin(x), (PLUS, UNIT), None, "unbounded"),
    "wave in a bowl": Known(
        "min", lambda x, y: (x - y) ** 2 + y**2 + (y + 2) * sin(x) ** 2, (FREE, (-1, 9)), None, "optimal", 0
    ),
    # Carosi and Martein, Example 4.2.
    "along an edge": Known(
        "max",
        lambda x, y: 3 * x - 4 * y - 5 / (x + 2 * y + 1),
        (PLUS, PLUS),
        lambda x, y: [3 * x - 4 * y <= 6, y - x <= 4],
        "not_attained",
        6,
    ),
    "some levels only": Known(
        "min", lambda x, y: exp(y - x) + (x / (y + 1) - 3) ** 2 + 1, (PLUS, PLUS), None, "not_attained", 1
    ),
    "diminishing returns": Known(
        "max", lambda x, y: x**0.25 * y**0.5 - x / 4 - y / 2, (PLUS, PLUS), None, "optimal", 0.25
    ),
    "fading factor": Known(
        "min", lambda x, y, z: (x - 1) ** 2 + y**2 + (x + y + 3) * exp(-z), (FREE, FREE, PLUS), None, "not_attained", 0
    ),
    "saddle": Known("max", lambda x, y: x * y, (FREE, FREE), None, "unbounded"),
    "pole": Known("max", lambda x, y: (x + 1) / y, (UNIT, UNIT), None, "unbounded"),
    "harmless pole": Known("min", lambda x, y: (x + 1) / y, (UNIT, UNIT), None, "optimal", 1),
    "limit at the edge": Known("max", lambda x: sin(x) / x, (UNIT,), None, "not_attained", 1),
    "x log x": Known("min", lambda x, y: x * log(x) + y, (UNIT, UNIT), None, "optimal", -1 / math.e),
    "zero over zero": Known(
        "max", lambda x, y: (3 * x + y) / (x + y), (PLUS, PLUS), lambda x, y: [x <= y], "optimal", 2
    ),
    "copositive": Known(
        "min",
        lambda x, y, z: x**2 + y**2 + z**2 + 5 * (x * y + y * z + x * z) - 4 * x - 2 * y - 6 * z,
        (PLUS,) * 3,
        None,
        "optimal",
        -9,
    ),
    "flat but sloping": Known(
        "min", lambda x, y, u, v: x * y + u * v + x, (PLUS, (-2, 1), UNIT, (-1, 1)), None, "unbounded"
    ),
    "valley": Known("min", lambda x, y: exp(-x * y) + (x - y) ** 2, (PLUS, PLUS), None, "not_attained", 0),
    "bell": Known("min", lambda x, y: 1 + exp(-(x**2) - y**2), (FREE, FREE), None, "not_attained", 1),
    "flat at the pole": Known("min", lambda x: 1 + exp(-1 / x), (UNIT,), None, "not_attained", 1),
    "isolated tie": Known(
        "min", lambda x, y: ((x - 100) ** 2 + (y - 200) ** 2) * exp(-(x + y) / 50), (PLUS, PLUS), None, "optimal", 0
    ),
    "two waves": Known("min", lambda x, y: sin(x) * sin(y + 1), (FREE, FREE), None, "optimal", -1),
    "double well": Known(
        "min", lambda x, y: x**6 - 3 * x**2 + (y - x) ** 4 + (y - x) ** 2, (FREE, FREE), None, "optimal", -2
    ),
    "Sharpe on a cone": Known(
        "max", lambda x, y, z: (x + 2 * y + 2 * z) / sqrt(x**2 + y**2 + z**2), (PLUS,) * 3, None, "optimal", 3
    ),
    "degree zero": Known("max", lambda x, y: x * y / (x**2 + y**2), (UNIT, UNIT), None, "optimal", 0.5),
    "degree one": Known("max", lambda x, y: x * y / (x + y) - 0.1 * x - 0.9 * y, (PLUS, PLUS), None, "not_attained", 0),
    "two saturations": Known("max", lambda x, y: x * y / ((x + 1) * (y + 2)), (PLUS, PLUS), None, "not_attained", 1),
    "parallel bottoms": Known(
        "min",
        lambda x, y: (y - x + 5) / (x + 2 * y + 2) + 2 * x / (x + 2 * y + 1),
        (PLUS, PLUS),
        None,
        "not_attained",
        0.5,
    ),
    "Nesbitt": Known("min", lambda x, y, z: x / (y + z) + y / (x + z) + z / (x + y), (PLUS,) * 3, None, "optimal", 1.5),
    "three ratios far out": Known(
        "min",
        lambda x, y, z: (x + 5) / (x + y + z + 1) + (y + 5) / (x + y + z + 2) + (z + 5) / (x + y + z + 3),
        (PLUS,) * 3,
        None,
        "not_attained",
        1,
    ),
    "small profit": Known(
        "max",
        lambda x, y, z: x**0.2 * y**0.3 * z**0.4 - x - y - z,
        (PLUS,) * 3,
        None,
        "optimal",
        0.1 * 0.2**2 * 0.3**3 * 0.4**4,
    ),
    "hidden pole": Known(
        "max", lambda x, y, z: (x - 1.9) / (y + z) ** 2 + x * y + 9 * z**2, ((0, 2),) * 3, None, "unbounded"
    ),
    "factor zero at the pole": Known(
        "min",
        lambda x, y, z: x + z + (x + y + 2 * z + 2) ** 2 + z / (2 * x + y) ** 2,
        ((0, 2),) * 3,
        None,
        "not_attained",
        4,
    ),
    "nearly parallel": Known("min", lambda x, y: (x - y) * (x - 1.000001 * y), (PLUS, PLUS), None, "unbounded"),
}

HUGE, THREE = (0, 1e10), (0, 3)
SCALES = {
    "penalty and product": Known(
        "min",
        lambda s, x, y: 1e9 * s + (x - 1) * (y - 2) / 100,
        (PLUS, THREE, THREE),
        lambda s, x, y: [x + y - s <= 4],
        "optimal",
        -0.04,
    ),
    "penalty and ratios": Known(
        "min",
        lambda s, x, y: 1e9 * s + x / (y + 1) - y / (x + 2) / 10,
        (PLUS, THREE, THREE),
        lambda s, x, y: [x + y - s <= 4],
        "optimal",
        -0.15,
    ),
    "large terms cancel": Known(
        "min", lambda x, y, z: y - x + sin(z), (HUGE, HUGE, (0, 10)), lambda x, y, z: [x <= y, x >= 5e9], "optimal", -1
    ),
    "far bounds": Known("min", lambda x, y, z: 1 / x + 4 / y + 9 / z + x + y + z, (HUGE,) * 3, None, "optimal", 12),
    "far bounds and powers": Known(
        "max",
        lambda x, y, z: (x + z + 1) ** 1.5 / (x + 3 * y + 1) ** 2,
        (HUGE,) * 3,
        lambda x, y, z: [z - x - y <= 3],
        "optimal",
        8,
    ),
    "far bound that binds": Known("max", lambda x, y: x / (x + 1e8) * (y + 1), ((0, 1e8), UNIT), None, "optimal", 1),
    "far origin": Known(
        "max",
        lambda x, y, z: (x - 1e5) * (1e5 + 3 - y) + (y - 1e5) * (x - z) - (z - 1e5) ** 2,
        ((1e5, 1e5 + 3),) * 3,
        None,
        "optimal",
        9,
    ),
    "rounding in the data": Known(
        "min",
        lambda x, y: (x + 1e-17 * y + 1) / (y + 1) + (y + 1) / (x + 1),
        (UNIT, UNIT),
        lambda x, y: [x + 1e-17 * y >= 0.5],
        "optimal",
        2,
    ),
}

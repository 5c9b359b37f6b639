"""`lowrank.mccormick` and `lowrank.dc_underestimator`, against handwritten target models and other solves."""

import itertools
import math
import pickle
import subprocess
import sys

import pyomo.environ as pyo
import pytest
from models import printed
from pyomo.gdp import Disjunction
from rewriting import (
    DC,
    GRID,
    MCCORMICK,
    RELAXATIONS,
    SENSES,
    VERTICES,
    active_objective,
    assert_refused,
    assert_rows,
    assert_same,
    best,
    hexagon,
    optimum,
    products,
    ratio,
)

from pyomo_lowrank import LowRankError, UnsupportedModelError


class TestMcCormick:
    def test_writes_the_envelope(self):
        m = hexagon(lambda x, y: (x + y + 1) * (x - y) + y)
        MCCORMICK.apply_to(m)
        block = m.mccormick
        c, d, w = block.left[0], block.right[0], block.product[0]
        assert m.total.active and active_objective(m) is block.objective
        assert (*c.bounds, *d.bounds) == pytest.approx((2, 6, -3, 3))
        assert_rows(block.left_definition, {0: c - m.x - m.y})
        assert_rows(block.right_definition, {0: d - m.x + m.y})
        assert_rows(block.u1, {0: -3 * c + 2 * d + 6 - w})
        assert_rows(block.u2, {0: 3 * c + 6 * d - 18 - w})
        assert_same(block.objective.expr, m.x + w)

    def test_a_maximisation_gets_the_planes_above(self):
        block = MCCORMICK.create_using(hexagon(lambda x, y: x * y, pyo.maximize)).mccormick
        x, y, w = block.left[0], block.right[0], block.product[0]
        assert_rows(block.u1, {0: w - (x + 4 * y - 4)})
        assert_rows(block.u2, {0: w - 3 * x})
        assert_same(block.objective.expr, w)

    def test_is_linear_even_with_a_convex_part(self):
        relaxed = MCCORMICK.create_using(hexagon(lambda x, y: x**2 + y**2 + (x + y) * (x - 2 * y)))
        assert active_objective(relaxed).polynomial_degree() == 1

    def test_the_envelope_is_at_least_as_tight_as_each_plane(self):
        m = hexagon(products)
        bounds = {name: optimum(MCCORMICK.create_using(m, underestimator=name)) for name in ("envelope", "u1", "u2")}
        assert bounds["envelope"] >= max(bounds.values()) - 1e-9

    def test_keeps_integers(self):
        m = hexagon(lambda x, y: x * y, pyo.maximize)
        m.x.domain = pyo.Integers
        m.cap = pyo.Constraint(expr=2 * m.x + m.y <= 6.5)
        MCCORMICK.apply_to(m)
        assert optimum(m) >= 5 - 1e-9
        assert m.x.is_integer() and m.x.value == pytest.approx(round(m.x.value))


class TestDcUnderestimator:
    @pytest.mark.parametrize("sense", SENSES)
    def test_writes_u4(self, sense):
        m = hexagon(lambda x, y: sense * (x * y + y), sense)
        DC.apply_to(m, underestimator="u4")
        block = m.dc_underestimator
        assert block.relaxed[0].bounds == pytest.approx((-1.5, 1.5))
        assert_same(block.kept_definition[0].expr.args[1], (m.x + m.y) / 2)
        assert_same(block.relaxed_definition[0].expr.args[1], (m.x - m.y) / 2)
        assert_same(block.objective.expr, sense * (m.y + block.kept[0] ** 2 - 2.25))

    @pytest.mark.parametrize("sense", SENSES)
    @pytest.mark.parametrize("name", ["u0", "u4"])
    def test_a_convex_objective_stays_exact(self, name, sense):
        m = hexagon(lambda x, y: sense * (x**2 + x * y + y**2 - 6 * x - 6 * y), sense)
        assert optimum(DC.create_using(m, underestimator=name)) == pytest.approx(-12 * sense)

    def test_ipopt_finds_the_same_bound(self):
        if not pyo.SolverFactory("ipopt").available(exception_flag=False):
            pytest.skip("ipopt is not installed")
        relaxed = DC.create_using(hexagon(products))
        assert optimum(relaxed, "ipopt") == pytest.approx(optimum(relaxed), abs=1e-5)


@pytest.mark.parametrize(("kind", "name"), RELAXATIONS)
@pytest.mark.parametrize("sense", SENSES)
def test_a_relaxation_bounds_the_optimum_and_gives_a_feasible_point(kind, name, sense):
    m = hexagon(products, sense)
    before = printed(m)
    relaxed = pyo.TransformationFactory(f"lowrank.{kind}").create_using(m, underestimator=name)
    assert printed(m) == before
    assert sense * optimum(relaxed) <= sense * best(products, sense) + 1e-6
    assert relaxed.total.slack() >= -1e-7


@pytest.mark.parametrize("transformation", [MCCORMICK, DC], ids=["mccormick", "dc"])
class TestBothRelaxations:
    def test_a_linear_objective_stays_exact(self, transformation):
        assert optimum(transformation.create_using(hexagon(lambda x, y: 3 + x - y))) == pytest.approx(0)

    def test_keeps_constraints_that_it_cannot_read(self, transformation):
        m = hexagon(products)
        m.curve = pyo.Constraint(expr=pyo.floor(m.x) * m.y <= 5)
        m.either = Disjunction(expr=[[m.x <= 1], [m.x >= 3]])
        transformation.apply_to(m)
        assert m.curve.active and m.either.active
        m.curve.deactivate()
        pyo.TransformationFactory("gdp.bigm").apply_to(m)
        assert optimum(m, "ols") <= best(products, 1, [(x, y) for x, y in GRID if abs(x - 2) >= 1]) + 1e-6

    def test_refuses_an_endless_form_until_it_has_a_range(self, transformation):
        m = hexagon(lambda x, y: x * y)
        m.total.deactivate()
        m.y.setub(None)
        assert_refused(transformation, m, r"'goal' has the form .*y.* is not finite")
        assert optimum(transformation.create_using(m, ranges=[(None, m.y, 9)])) <= 1e-9

    def test_refuses_unsuitable_models(self, transformation):
        assert_refused(transformation, hexagon(ratio), "'goal' is not quadratic")
        assert_refused(transformation, hexagon(None), "has 0 active objectives")
        m = hexagon(products)
        m.impossible = pyo.Constraint(expr=m.x - m.y >= 9)
        assert_refused(transformation, m, "no feasible point", LowRankError)
        with pytest.raises(UnsupportedModelError, match="is abstract"):
            transformation.apply_to(pyo.AbstractModel())

    def test_refuses_bad_options(self, transformation):
        m = hexagon(products)
        assert_refused(transformation, m, "u9", ValueError, underestimator="u9")
        assert_refused(transformation, m, "colour", ValueError, colour="red")
        assert_refused(transformation, m, r"\(low, expression, high\)", ValueError, ranges=[(0, 1)])
        assert_refused(transformation, m, "takes linear expressions", ValueError, ranges=[(0, m.x * m.y, 1)])

    def test_the_result_clones_and_pickles(self, transformation):
        relaxed = transformation.create_using(hexagon(products))
        assert optimum(pickle.loads(pickle.dumps(relaxed.clone()))) == pytest.approx(optimum(relaxed))


def test_given_ranges_are_used_as_they_are_and_imposed():
    m = hexagon(lambda x, y: (x + y) * (x - y))
    relaxed = MCCORMICK.create_using(m, ranges=[(-19, 1 - 2 * m.x - 2 * m.y, 1), (0, m.x - m.y, None)])
    assert relaxed.mccormick.left[0].bounds == (0, 10)
    assert relaxed.mccormick.right[0].bounds == pytest.approx((0, 3))
    optimum(relaxed)
    assert relaxed.x.value >= relaxed.y.value - 1e-9


def test_ranges_around_a_point_close_the_gap():
    m = hexagon(products)
    for (x, y), transformation in itertools.product(VERTICES[:2], (MCCORMICK, DC)):
        relaxed = transformation.create_using(m, ranges=[(x - 1e-3, m.x, x + 1e-3), (y - 1e-3, m.y, y + 1e-3)])
        assert math.isclose(optimum(relaxed), products(x, y), abs_tol=0.02)


def test_registering_them_imports_no_numerical_library():
    code = (
        "import sys, pyomo.environ as pyo; before = set(sys.modules); import pyomo_lowrank;"
        "assert pyo.TransformationFactory('lowrank.mccormick');"
        "assert not {'numpy', 'scipy', 'highspy'} & (set(sys.modules) - before)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)

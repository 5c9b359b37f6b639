"""The three transformations, against handwritten target models and solves that do not use them."""

import io
import itertools
import math
import pickle
import re
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.repn import generate_standard_repn

from pyomo_lowrank import LowRankError, PowerRatioObjective, RankTwoObjective, UnsupportedModelError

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


def printed(model):
    model.pprint(text := io.StringIO())
    return text.getvalue()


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


class TestCharnesCooper:
    def test_writes_the_textbook_lp(self):
        m = hexagon(ratio, pyo.maximize)
        m.line = pyo.Constraint(expr=m.x - 2 * m.y + 1 == 0)
        CHARNES_COOPER.apply_to(m)
        block = m.charnes_cooper
        x, y, t = block.y["x"], block.y["y"], block.t
        assert active_objective(m) is block.objective and block.objective.sense == pyo.maximize
        assert not m.total.active and not m.line.active
        assert x.bounds == y.bounds == t.bounds == (0, None)
        assert_same(block.objective.expr, 2 * x + y + t)
        assert_rows(block.normalisation, {None: x + 3 * y + 2 * t - 1})
        rows = {("total", ">="): 2 * t - x - y, ("total", "<="): x + y - 6 * t, ("line", "=="): x - 2 * y + t}
        assert_rows(block.rows, rows)
        assert_rows(block.bounds, {("x", "<="): x - 4 * t, ("y", ">="): t - y, ("y", "<="): y - 3 * t})

    @pytest.mark.parametrize("sense", SENSES)
    @pytest.mark.parametrize(
        "objective",
        [
            ratio,
            lambda x, y: (x - y) / (-x - 3 * y),
            lambda x, y: 7 - 3 * (x + 1) / (y - 5),
            lambda x, y: x / (x + y) - (y + 2) / (2 * x + 2 * y),
            lambda x, y: (x + 1) / (x + 2),
            lambda x, y: (x - y) * (x + y) ** -1,
            lambda x, y: 1 / (x + y),
            lambda x, y: 1e10 * (2 * x + y + 1) / (1e10 * x + 3e10 * y + 2e10),
            lambda x, y: 1e-7 * (2 * x + y + 1) / (1e-7 * x + 3e-7 * y + 2e-7),
        ],
    )
    def test_one_ratio_is_an_lp_with_the_best_vertex(self, objective, sense):
        m = hexagon(objective, sense)
        before, lp = printed(m), CHARNES_COOPER.create_using(m)
        assert printed(m) == before
        assert active_objective(lp).polynomial_degree() == 1
        assert optimum(lp) == pytest.approx(best(objective, sense, VERTICES))
        CHARNES_COOPER.propagate_solution(lp, m)
        assert pyo.value(m.goal) == pytest.approx(best(objective, sense, VERTICES))
        assert m.total.slack() >= -1e-9

    @pytest.mark.parametrize("sense", SENSES)
    @pytest.mark.parametrize(
        "objective",
        [
            lambda x, y: (x + 1) / (y + 2) + (5 - y) / (x + 1),
            lambda x, y: (x + 1) / (-y - 2) * (1.5 + pyo.cos(3 * (5 - y) / (x + 1))),
            lambda x, y: 0.3 * x + (5 - y) / (x + 1),
            lambda x, y: (x - y) ** 3 / (x + y) ** 2,
            lambda x, y: pyo.sqrt(x + 1) / (x + y) ** 1.5,
            lambda x, y: pyo.log((x + 1) / y) - abs(y - 2) / (x + 1) + x * y / 9,
        ],
    )
    def test_other_objectives_keep_their_values(self, objective, sense):
        m = hexagon(objective, sense)
        CHARNES_COOPER.apply_to(m)
        block = m.charnes_cooper
        for x, y in GRID[::97]:
            block.y.set_values({"x": x, "y": y})
            block.t.value = 1
            t = 1 / pyo.value(block.normalisation.body)
            block.y.set_values({"x": t * x, "y": t * y})
            block.t.value = t
            assert pyo.value(block.objective) == pytest.approx(objective(x, y))
        assert optimum(m, "ols") == pytest.approx(best(objective, sense), abs=5e-3)
        CHARNES_COOPER.propagate_solution(m)
        assert pyo.value(m.goal) == pytest.approx(pyo.value(block.objective))

    def test_theta_is_made_linear_wherever_it_is_written(self):
        m = hexagon(None)
        m.goal = RankTwoObjective(phi=lambda theta, xi: xi + theta, theta=(m.x + 1) / (m.y + 2), xi=m.y / (m.x + 3))
        block = CHARNES_COOPER.create_using(m).charnes_cooper
        assert_same(block.normalisation.body, block.y["y"] + 2 * block.t)
        assert_same(block.objective.expr.args[1], block.y["x"] + block.t)
        block = CHARNES_COOPER.create_using(m, denominator=2 * m.x + 6).charnes_cooper
        assert_same(block.normalisation.body, block.y["x"] + 3 * block.t)

    def test_a_real_root(self):
        m = hexagon(None)
        m.goal = PowerRatioObjective(numerator=m.x - 2, denominator=m.x + m.y, alpha=Fraction(1, 3))
        assert optimum(CHARNES_COOPER.create_using(m), "ols") == pytest.approx(-(2 ** (1 / 3)) / 2, rel=1e-5)

    def test_the_domain_of_a_root_becomes_a_row(self):
        transformed = CHARNES_COOPER.create_using(hexagon(lambda x, y: pyo.sqrt(x - 1) / y))
        block = transformed.charnes_cooper
        assert_same(block.rows["domain 0", ">="].body, block.y["x"] - block.t)

    def test_blocks_params_fixed_variables_and_odd_units(self):
        m = pyo.ConcreteModel()
        m.price = pyo.Param(initialize=3e-6, mutable=True)
        m.plant = pyo.Block(["a", "b"])
        m.plant["a"].flow = pyo.Var(bounds=(1e6, 5e6))
        m.plant["b"].flow = pyo.Var(bounds=(-2e-3, -1e-3))
        m.setup = pyo.Var(domain=pyo.Binary)
        m.setup.fix(1)
        a, b = m.plant["a"].flow, m.plant["b"].flow
        m.plant["a"].limit = pyo.Constraint(expr=1e-6 * a - 1e3 * b <= 4 + m.setup)
        m.unused = pyo.Constraint(expr=a * b >= 1)
        m.unused.deactivate()
        m.goal = pyo.Objective(expr=(m.price * a + 4 * m.setup) / (1e-6 * a - 1e3 * b))
        lp = pickle.loads(pickle.dumps(CHARNES_COOPER.create_using(m).clone()))
        assert optimum(lp) == pytest.approx(7 / 3)
        CHARNES_COOPER.propagate_solution(lp, m)
        assert (a.value, b.value, m.setup.value) == pytest.approx((1e6, -2e-3, 1))

    def test_a_block_with_variables_outside_it(self):
        m = hexagon(None)
        m.part = pyo.Block()
        m.part.goal = pyo.Objective(expr=ratio(m.x, m.y), sense=pyo.maximize)
        CHARNES_COOPER.apply_to(m.part)
        optimum(m.part)
        CHARNES_COOPER.propagate_solution(m.part)
        assert (m.x.value, m.y.value) == pytest.approx((4, 1))

    def test_a_cone_in_which_t_plays_no_part(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var([1, 2], domain=pyo.NonNegativeReals)
        m.goal = pyo.Objective(expr=(m.x[1] + 2 * m.x[2]) / (m.x[1] + m.x[2]))
        CHARNES_COOPER.apply_to(m)
        assert optimum(m) == pytest.approx(1)
        CHARNES_COOPER.propagate_solution(m)
        assert pyo.value(m.goal) == pytest.approx(1)

    @pytest.mark.parametrize("solver", ["highs", "ipopt"])
    def test_a_direction_is_not_mapped_back(self, solver):
        if not pyo.SolverFactory(solver).available(exception_flag=False):
            pytest.skip(f"{solver} is not installed")
        m = pyo.ConcreteModel()
        m.x = pyo.Var(bounds=(0, None))
        m.goal = pyo.Objective(expr=(m.x + 2) / (m.x + 1))
        lp = CHARNES_COOPER.create_using(m)
        assert optimum(lp, solver) == pytest.approx(1)
        with pytest.raises(LowRankError, match="is a direction and not a point"):
            CHARNES_COOPER.propagate_solution(lp, m)
        assert m.x.value is None

    def test_mistakes_in_mapping_back(self):
        m = hexagon(ratio)
        lp = CHARNES_COOPER.create_using(m)
        with pytest.raises(LowRankError, match="holds no solution"):
            CHARNES_COOPER.propagate_solution(lp, m)
        optimum(lp)
        with pytest.raises(LowRankError, match="was not made by"):
            CHARNES_COOPER.propagate_solution(m, lp)
        with pytest.raises(LowRankError, match="has no variable 'x'"):
            CHARNES_COOPER.propagate_solution(lp, pyo.ConcreteModel())

    @pytest.mark.parametrize(
        "component",
        [
            lambda m: pyo.SOSConstraint(rule=lambda _: ([m.x, m.y], [1, 2]), sos=1),
            lambda m: Complementarity(expr=complements(m.x >= 0, m.y >= 1)),
            lambda m: pyo.Constraint(expr=m.x * m.y <= 5),
            lambda m: pyo.Constraint(expr=m.x * m.y == 0),
        ],
    )
    def test_refuses_what_is_no_polyhedron(self, component):
        m = hexagon(ratio)
        m.culprit = component(m)
        assert_refused(CHARNES_COOPER, m, "'culprit'")

    def test_refuses_integers(self):
        m = hexagon(ratio)
        m.y.domain = pyo.Integers
        assert_refused(CHARNES_COOPER, m, "Var 'y' is an integer")

    def test_refuses_unsuitable_objectives(self):
        assert_refused(CHARNES_COOPER, hexagon(lambda x, y: y / (x - 1)), r"'goal' .* changes sign, in y/\(x - 1\)")
        assert_refused(CHARNES_COOPER, hexagon(products), "'goal' has no affine denominator")
        m = hexagon(ratio)
        assert_refused(CHARNES_COOPER, m, "does not divide by x", denominator=m.x)

    def test_an_empty_region_does_not_pass_for_its_directions(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var([1, 2], bounds=(0, None))
        m.apart = pyo.Constraint([1, 2], rule=lambda m, k: m.x[k] >= m.x[3 - k] + 1)
        m.goal = pyo.Objective(expr=m.x[1] / (m.x[2] + 1))
        assert_refused(CHARNES_COOPER, m, "no feasible point", LowRankError)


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


def test_the_manual_runs_and_prints_what_it_says(capsys):
    page = (Path(__file__).parents[1] / "docs" / "transformations.md").read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    exec(code, {})
    output = capsys.readouterr().out
    for promised in re.findall(r"print\(.*\)  # (.*)", code):
        assert promised.removesuffix(" ...") in output

"""`lowrank.charnes_cooper`, against handwritten target models and solves that do not use it."""

import pickle
from fractions import Fraction

import pyomo.environ as pyo
import pytest
from models import printed
from pyomo.mpec import Complementarity, complements
from rewriting import (
    CHARNES_COOPER,
    GRID,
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

from pyomo_lowrank import LowRankError, PowerRatioObjective, RankTwoObjective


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

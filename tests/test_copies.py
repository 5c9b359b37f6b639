"""Solvers, results and models survive `deepcopy` and `pickle`."""

import sys

import pyomo.environ as pyo
import pytest
from interfaces import ENDINGS, LENIENT, either_copy, either_factory, fields, product
from models import near, solve
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory

from pyomo_lowrank import RankTwoObjective, level_curve


@either_factory
@either_copy
def test_a_solver_is_copied_with_its_options(factory, duplicate):
    opt = factory("ols", method="sweep", subsolver_options={"presolve": "off"})
    opt.config.tee = True
    opt.config.solver_options["rel_gap"] = 0.5
    opt.solve(product())
    twin = duplicate(opt)
    opt.config.method = "partition"
    assert fields(twin.solve(product())).method == "sweep"
    assert twin.name == "ols"
    assert twin.config.solver_options["rel_gap"] == 0.5 and twin.config.tee == [sys.stdout]


@either_copy
def test_classic_options_are_copied(duplicate):
    opt = pyo.SolverFactory("ols")
    opt.options.method = "sweep"
    assert duplicate(opt).solve(product()).solver.method == "sweep"


@either_factory
@either_copy
@pytest.mark.parametrize("outcome", ENDINGS)
@pytest.mark.parametrize("tee", [True, False])
def test_results_are_copied(factory, duplicate, outcome, tee):
    results = factory("ols").solve(ENDINGS[outcome][0](), tee=tee, **LENIENT)
    twin = duplicate(results)
    assert (fields(twin).outcome, fields(twin).direction) == (outcome, fields(results).direction)


@either_copy
def test_results_that_travel_with_their_model_still_load(duplicate):
    m = product()
    twin, results = duplicate((m, NewFactory("ols").solve(m, load_solutions=False)))
    results.solution_loader.load_vars()
    assert (twin.y.value, m.y.value) == (near(2), None)
    twin, results = duplicate((m, pyo.SolverFactory("ols").solve(m, load_solutions=False)))
    twin.solutions.load_from(results)
    assert (twin.y.value, m.y.value) == (near(2), None)


@either_copy
def test_a_solved_model_is_copied_and_solved_again(duplicate):
    m = product()
    del m.objective
    m.objective = RankTwoObjective(phi=lambda theta, xi: theta * xi, theta=m.x + 1, xi=m.y + 2)
    m.solutions.load_from(pyo.SolverFactory("ols").solve(m, load_solutions=False))
    twin = duplicate(m)
    twin.y.setub(0)
    assert solve(twin).problem.upper_bound == near(6)


@either_copy
def test_a_copied_model_has_the_same_level_curve(duplicate):
    m = product()
    del m.objective
    m.cost = pyo.Expression(expr=10 * m.x + 3 * m.y + 1)
    m.objective = RankTwoObjective([1], phi=lambda theta, xi: theta * xi, theta=m.cost, xi=m.y + 2)
    curve, twin = level_curve(m), level_curve(duplicate(m))
    assert curve.theta_name == twin.theta_name == "cost"
    assert twin.trade_off[0] == near(curve.trade_off[0])

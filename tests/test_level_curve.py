"""`level_curve`: its numbers, its units, its refusals and its pictures."""

import io
import math
import pickle
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from models import PLUS, build
from scipy.optimize import linprog

from pyomo_lowrank import (
    LowRankError,
    PowerRatioObjective,
    RankThreeObjective,
    RankTwoObjective,
    UnsupportedModelError,
    level_curve,
)

ROWS, LIMITS = [[1, 6], [3, 8]], [30, 45]


def quadrant():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    return m


def polygon():
    m = quadrant()
    m.rows = pyo.Constraint([0, 1], rule=lambda m, i: ROWS[i][0] * m.x + ROWS[i][1] * m.y <= LIMITS[i])
    return m


def powers():
    m = polygon()
    parts = {"numerator": m.x + m.y + 1, "denominator": 3 * m.x + 2 * m.y + 1}
    m.obj = PowerRatioObjective(**parts, alpha=3, beta=2, sense=pyo.maximize)
    return m


def check_optima(m, curve, level):
    """Each is on the curve, and its point has its level and its value."""
    assert (np.diff(curve.levels) > 0).all()
    assert np.isin(curve.breakpoints, curve.levels).all()
    for optimum in curve.local_optima:
        assert curve.values[curve.levels == optimum.level] == [optimum.value]
        for variable in m.component_data_objects(pyo.Var):
            variable.value = optimum.point[variable]
        assert [pyo.value(level), pyo.value(m.obj)] == pytest.approx([optimum.level, optimum.value], abs=1e-8)


@pytest.fixture
def pyplot():
    pytest.importorskip("matplotlib").use("agg")
    from matplotlib import pyplot

    yield pyplot
    pyplot.close("all")


def test_the_ratio_of_powers_example():
    curve = level_curve(m := powers())
    assert (curve.level_range, curve.level_name, curve.theta_name) == ((1, 46), "3*x + 2*y + 1", "x + y + 1")
    assert curve.breakpoints == pytest.approx([11, 19])
    assert [optimum.level for optimum in curve.local_optima] == pytest.approx([1, 11, 19, 46])
    assert curve.best.point == pytest.approx({"x": 15, "y": 0})
    theta = np.interp(curve.levels, [1, 11, 19, 46], [1, 6, 8.5, 16])
    assert curve.trade_off.theta == pytest.approx(theta)
    assert curve.values == pytest.approx(theta**3 / curve.trade_off.xi**2)
    check_optima(m, curve, 3 * m.x + 2 * m.y + 1)


def test_two_ratios_against_linear_programs():
    m = polygon()
    xi = (m.x + 2) / (m.y + 3)
    m.obj = RankTwoObjective(phi=lambda t, s: t * (1.5 + pyo.sin(5 * s)), theta=(20 - m.x + m.y) / (m.x + 4), xi=xi)
    curve = level_curve(m)
    assert curve.level_range == pytest.approx((1 / 4, 17 / 3))
    for level, theta, value in list(zip(curve.levels, curve.trade_off.theta, curve.values, strict=True))[5::40]:
        cone, equal = np.column_stack([ROWS, np.negative(LIMITS)]), [[1, 0, 4], [1, -level, 2 - 3 * level]]
        assert theta == pytest.approx(linprog([-1, 1, 20], cone, [0, 0], equal, [1, 0]).fun)
        assert value == pytest.approx(theta * (1.5 + math.sin(5 * level)))
    assert len(curve.local_optima) == 5
    assert len(curve.breakpoints)
    check_optima(m, curve, xi)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize(
    "phi",
    [lambda t, s: t + 2 * s, lambda t, s: 7 * t + (s / 4 - 1) ** 3, lambda t, s: pyo.exp((t + s) / 50) * (t - s)],
    ids=["linear", "shifted", "mixed"],
)
def test_the_declared_quantities_keep_their_scale_sign_and_offset(phi, sense):
    m = polygon()
    m.obj = RankTwoObjective(phi=phi, theta=10 - m.x + 3 * m.y, xi=4 - 2 * m.x - 5 * m.y, sense=sense)
    curve = level_curve(m)
    assert (curve.levels[0], curve.levels[-1]) == pytest.approx((-26, 4))
    pairs = zip(*curve.trade_off, strict=True)
    assert curve.values == pytest.approx([pyo.value(phi(float(theta), float(xi))) for theta, xi in pairs])
    check_optima(m, curve, 4 - 2 * m.x - 5 * m.y)
    pyo.SolverFactory("ols").solve(m)
    assert curve.best.value == pytest.approx(pyo.value(m.obj))


def test_rank_three_with_badly_scaled_variables():
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(bounds=(0, 4e6)), pyo.Var(bounds=(-1e-5, 1e-5)), pyo.Var()
    base = ((1e5 * m.y) ** 2 + (m.z - 1) ** 2) / 2 + m.x / 1e8
    m.obj = RankThreeObjective(base=base, factor=-2e5 * m.y, level=m.x / 1e6, phi=pyo.sin)
    curve = level_curve(m)
    y = np.clip(2 * np.sin(curve.levels), -1, 1)
    assert curve.values == pytest.approx(y**2 / 2 - 2 * y * np.sin(curve.levels) + curve.levels / 100)
    assert curve.breakpoints == pytest.approx(np.array([1, 5, 7]) * math.pi / 6)
    assert [optimum.level for optimum in curve.local_optima] == pytest.approx([0, math.acos(0.005), 4], abs=1e-6)
    assert curve.trade_off is None
    check_optima(m, curve, m.x / 1e6)
    with pytest.raises(LowRankError, match="not of rank two"):
        curve.plot_trade_off()


def test_rank_one_shows_a_needle_that_is_not_the_global_optimum():
    m = polygon()
    level = m.x + m.y
    m.obj = pyo.Objective(expr=level - pyo.exp(-1e10 * (level - 7.0123) ** 2))
    curve = level_curve(m, level=level)
    assert [optimum.value for optimum in curve.local_optima] == pytest.approx([0, 6.0123])
    check_optima(m, curve, level)


def test_the_best_theta_may_lie_inside_a_level():
    m = polygon()
    m.obj = RankTwoObjective(phi=lambda t, s: (t - 2) ** 2 + (s**2 - 9) ** 2 + 1, theta=m.y, xi=m.x)
    curve = level_curve(m)
    assert curve.trade_off.theta == pytest.approx(np.minimum(2, (45 - 3 * curve.levels) / 8), abs=1e-4)
    assert curve.best.point == pytest.approx({"x": 3, "y": 2}, abs=1e-6)


def test_the_level_can_be_chosen_and_cut_to_a_window():
    m = powers()
    curve = level_curve(m, level=-2 * (m.x + m.y), theta=3 * m.x + 2 * m.y, between=(-12, -4))
    assert (curve.levels[0], curve.levels[-1], *curve.level_range) == pytest.approx((-12, -4, -30, 0))
    assert [(optimum.level, optimum.theta) for optimum in curve.local_optima] == [pytest.approx((-10, 10))]
    with pytest.raises(ValueError, match="No feasible level"):
        level_curve(m, between=(50, 60))
    with pytest.raises(ValueError, match="lowest and then the highest"):
        level_curve(m, between=(2, 1))


def test_a_stale_declaration_is_passed_over():
    m = powers()
    m.z = pyo.Var(bounds=(0, 1))
    m.obj.expr = m.y + pyo.sin(m.z)
    assert level_curve(m).best.value == pytest.approx(5 + math.sin(1))


class TestOpenRegions:
    def test_a_supremum_is_no_local_optimum(self):
        m = quadrant()
        m.row = pyo.Constraint(expr=3 * m.x - 4 * m.y <= 6)
        m.obj = pyo.Objective(expr=3 * m.x - 4 * m.y - 5 / (m.x + 2 * m.y + 1), sense=pyo.maximize)
        curve = level_curve(m)
        assert (curve.level_range, curve.local_optima, curve.best) == ((1, math.inf), [], None)
        assert curve.values == pytest.approx(np.minimum(3 * curve.levels - 3, 6) - 5 / curve.levels)

    def test_the_curve_reaches_past_a_far_optimum(self):
        m = quadrant()
        m.obj = pyo.Objective(expr=m.y + m.x + 1e12 / (m.x + 1))
        curve = level_curve(m)
        assert curve.best.level == pytest.approx(1e6)
        assert curve.levels[-1] > 1.5e6

    def test_a_pole_is_left_out(self):
        m = polygon()
        m.obj = pyo.Objective(expr=(m.x + 1) / m.y + 4 * m.y)
        curve = level_curve(m, level=m.y)
        assert curve.level_range[0] == 0 < curve.levels[0]
        assert curve.values == pytest.approx(1 / curve.levels + 4 * curve.levels)

    def test_unbounded_levels_are_infinite(self, pyplot):
        m = quadrant()
        m.z, m.row = pyo.Var(bounds=(1, 2)), pyo.Constraint(expr=m.x <= 4)
        m.obj = RankThreeObjective(base=m.z, factor=m.y, level=m.x, phi=lambda s: 3 - s)
        curve = level_curve(m)
        assert curve.values == pytest.approx(np.where(curve.levels <= 3 + 1e-9, 1, -math.inf))
        assert "unbounded" in curve.plot().get_legend_handles_labels()[1]

    def test_an_endless_oscillation_is_cut_off(self):
        m = quadrant()
        m.y.setub(1)
        m.z = pyo.Var()
        m.obj = RankThreeObjective(base=m.y**2 + m.z**2, factor=4 * m.y, level=m.x, phi=pyo.sin)
        assert level_curve(m).best.value == pytest.approx(-3)
        levels = [optimum.level / math.pi for optimum in level_curve(m, between=(4, 20)).local_optima]
        assert levels == pytest.approx([1.5, 3.5, 5.5])


def test_the_model_is_unchanged_and_the_curve_pickles():
    m = powers()
    m.x.value = 1.5
    m.pprint(before := io.StringIO())
    curve = level_curve(m)
    m.pprint(after := io.StringIO())
    assert before.getvalue() == after.getvalue()
    copy = pickle.loads(pickle.dumps(curve))
    assert (copy.values == curve.values).all()
    assert copy.local_optima == curve.local_optima
    assert copy.best.point[m.x] == copy.best.point["x"]


def _high_rank(m):
    m.w = pyo.Var(range(4), bounds=(0, 1))
    m.obj.expr = sum(pyo.sin(w) for w in m.w.values())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda m: setattr(m.x, "domain", pyo.Integers), "Var 'x' is an integer"),
        (lambda m: m.add_component("cut", pyo.Constraint(expr=m.x >= 99)), "Objective 'obj'.*infeasible"),
        (lambda m: m.obj.set_value(m.x / (m.y - 1)), "Objective 'obj'.*changes sign"),
        (lambda m: m.obj.deactivate(), "no active objective"),
        (_high_rank, "Objective 'obj'.*4 affine forms.*no level curve"),
    ],
)
def test_other_models_are_refused_by_name(change, words):
    change(m := powers())
    with pytest.raises(UnsupportedModelError, match=words):
        level_curve(m)


def test_a_level_that_the_objective_does_not_have_is_refused():
    m = powers()
    with pytest.raises(UnsupportedModelError, match=r"Objective 'obj'.*x\*y is fixed"):
        level_curve(m, level=m.x * m.y)


def test_the_plot_marks_the_optima_and_keeps_names_plain(pyplot):
    m, name = polygon(), r"cost_$\bad{_per_$"
    m.add_component(name, pyo.Expression(expr=3 * m.x + 2 * m.y + 1))
    m.gain_per_cost = PowerRatioObjective(numerator=m.x + m.y + 1, denominator=m.component(name), alpha=3, beta=2)
    curve = level_curve(m)
    for ax in (curve.plot(), curve.plot_trade_off(pyplot.subplots()[1])):
        ax.figure.canvas.draw()
        assert "cost_$" in ax.get_xlabel()
        marked = [x for line in ax.lines if "optimum" in line.get_label() for x in line.get_xdata()]
        assert sorted(marked) == [optimum.level for optimum in curve.local_optima]
    assert curve.plot().get_ylabel() == "least gain_per_cost"


def test_a_missing_matplotlib_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"pyomo_lowrank\[plot\]"):
        level_curve(powers()).plot()


def test_importing_the_package_loads_no_numerical_library():
    code = "import sys, pyomo_lowrank; print([m for m in ('scipy', 'matplotlib', 'highspy') if m in sys.modules])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"


def test_values_after_a_huge_phi_at_the_first_level():
    m = build(lambda x=(1e-4, 20), y=(1, 2), z=(0, 1): [x - z + y / x**3])
    curve = level_curve(m, level=m.x, between=(None, 10))
    assert curve.values == pytest.approx(curve.levels - 1 + curve.levels**-3)


def test_rounding_makes_no_optima():
    cancelling = build(lambda x=(0, 5), y=PLUS: [-x - 1 + (3 - x - y) / (2 * x + 3 * y + 1) + (2 * x - 2) ** 2])
    assert level_curve(cancelling).local_optima == []
    flat = build(lambda x=(0, 5), y=(0, 1), z=(0, 5): [abs(x + 3 * y - 2 * z - 1) ** 0.5 / (2 * y + 1)])
    assert len(level_curve(flat, level=flat.y).local_optima) == 1


@pytest.mark.parametrize("fading", [lambda u: 1 / (1 + u), lambda u: pyo.exp(-u)])
def test_a_limit_in_theta_is_no_optimum(fading):
    m = build(lambda x=PLUS, y=(1, 2): [y**3 + fading((x - 1) ** 2)])
    curve = level_curve(m, level=m.y)
    assert curve.values == pytest.approx(curve.levels**3)
    assert curve.local_optima == []


def test_corners_of_an_outline_that_the_best_point_avoids_are_no_breakpoints():
    m = build(lambda x=(0, 3), y=(0, 2): [(x - 1) ** 2 * (y + 1) + y**3, x + y <= 4, x - y <= 2])
    assert len(level_curve(m, level=m.y, between=np.array([0.0, 2.0])).breakpoints) == 0

"""The four objective components, compared with expressions written out in full. No solver is needed."""

import io
import math
import pickle
import re
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import identify_variables

from pyomo_lowrank import (
    MultiplicativeObjective,
    PowerRatioObjective,
    RankThreeObjective,
    RankTwoObjective,
    UnsupportedModelError,
)

# For each component: its parts as rules, then its value and its level as functions of x, y and p.
DECLARATIONS = {
    RankTwoObjective: (
        {"phi": lambda t, s: t * pyo.sin(s), "theta": lambda m: m.p * m.x / m.y, "xi": lambda m: m.x + m.y},
        lambda x, y, p: p * x / y * math.sin(x + y),
        lambda x, y, p: x + y,
    ),
    PowerRatioObjective: (
        {"numerator": lambda m: m.x + 1, "denominator": lambda m: m.y + m.p, "alpha": lambda m: m.p, "beta": 0.5},
        lambda x, y, p: (x + 1) ** p / (y + p) ** 0.5,
        lambda x, y, p: y + p,
    ),
    RankThreeObjective: (
        {"base": lambda m: m.p * m.x**2, "factor": lambda m: m.y, "level": lambda m: m.x - m.y, "phi": pyo.exp},
        lambda x, y, p: p * x**2 + y * math.exp(x - y),
        lambda x, y, p: x - y,
    ),
    MultiplicativeObjective: (
        {"products": lambda m: [(m.x, m.y), (m.x - m.p, m.y + 1)], "base": lambda m: m.x},
        lambda x, y, p: x + x * y + (x - p) * (y + 1),
        None,
    ),
}
every_component = pytest.mark.parametrize("component", DECLARATIONS)


def make_model(kind=pyo.ConcreteModel):
    m = kind()
    m.x = pyo.Var(initialize=2)
    m.y = pyo.Var(initialize=3)
    m.p = pyo.Param(initialize=4, mutable=True)
    return m


@pytest.fixture
def m():
    m = make_model()
    m.z = pyo.Var([1, 2], initialize={1: 5, 2: 7})
    m.unset = pyo.Param(mutable=True)
    return m


def declare(component, *indexes, **keywords):
    return component(*indexes, **DECLARATIONS[component][0] | keywords)


def assert_follows_model(component, m, objective):
    _, expected, level = DECLARATIONS[component]
    for point in [(2, 3, 4), (0.5, 1.5, 2.5)]:
        m.x.value, m.y.value, m.p.value = point
        assert pyo.value(objective.expr) == pytest.approx(expected(*point))
        if level is None:
            assert objective.declared_level is None
        else:
            assert pyo.value(objective.declared_level) == pytest.approx(level(*point))


def pickled(model):
    return pickle.loads(pickle.dumps(model))


@every_component
def test_is_an_ordinary_objective(m, component):
    m.obj = declare(component, doc="the cost")
    assert isinstance(m.obj, component)
    assert m.obj.ctype is pyo.Objective
    assert [o.name for o in m.component_data_objects(pyo.Objective, active=True)] == ["obj"]
    assert (m.obj.sense, m.obj.doc) == (pyo.minimize, "the cost")
    assert_follows_model(component, m, m.obj)


@every_component
def test_takes_expressions_for_rules(m, component):
    rules = DECLARATIONS[component][0]
    m.obj = declare(component, **{name: rule(m) for name, rule in rules.items() if name != "phi" and callable(rule)})
    assert_follows_model(component, m, m.obj)


@every_component
@pytest.mark.parametrize("indexes", [(), ([1, 2],)], ids=["scalar", "indexed"])
@pytest.mark.parametrize("copy", [pyo.ConcreteModel.clone, pickled, lambda m: pickled(m.clone()).clone()])
def test_a_copy_stands_alone(m, component, indexes, copy):
    m.obj = declare(component, *indexes, sense=lambda m: pyo.maximize)
    other = copy(m)
    assert isinstance(other.obj, component)
    assert len(other.obj) == len(m.obj)
    for objective in other.obj.values():
        assert objective.sense == pyo.maximize
        assert_follows_model(component, other, objective)


@every_component
@pytest.mark.parametrize("indexes", [(), ([1, 2],)], ids=["scalar", "indexed"])
def test_an_abstract_model_gives_many_instances(component, indexes):
    abstract = make_model(pyo.AbstractModel)
    abstract.obj = declare(component, *indexes)
    abstract.pprint(io.StringIO())
    for instance in (abstract.create_instance(), pickled(abstract.create_instance())):
        assert len(instance.obj) == (2 if indexes else 1)
        for objective in instance.obj.values():
            assert_follows_model(component, instance, objective)


def test_an_abstract_model_without_lambdas_pickles():
    abstract = make_model(pyo.AbstractModel)
    abstract.obj = RankThreeObjective(factor=abstract.x, level=abstract.y, phi=pyo.exp)
    assert pyo.value(pickled(abstract).create_instance().obj) == pytest.approx(2 * math.exp(3))


@every_component
def test_prints_and_writes_like_a_plain_objective(m, component, tmp_path):
    def texts():
        printed = io.StringIO()
        m.obj.pprint(printed)
        m.obj.display(ostream=printed)
        m.write(str(tmp_path / "model.nl"))
        return printed.getvalue(), (tmp_path / "model.nl").read_text()

    m.obj = declare(component)
    declared, expression = texts(), m.obj.expr
    del m.obj
    m.obj = pyo.Objective(expr=expression)
    assert declared == texts()


@every_component
def test_can_be_scaled_and_replaced(m, component):
    m.obj = declare(component)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.obj] = 10
    m.scaling_factor[m.x] = 2
    scaled = pyo.TransformationFactory("core.scale_model").create_using(m)
    assert pyo.value(scaled.scaled_obj) == pytest.approx(10 * pyo.value(m.obj))
    m.obj.expr = m.x
    assert pyo.value(m.obj) == 2


@every_component
def test_params_need_no_value_yet(m, component):
    m.p = None
    m.obj = declare(component)
    assert_follows_model(component, m, m.obj)


def test_parts_vary_by_index(m):
    m.obj = RankTwoObjective(
        [1, 2],
        phi={1: lambda t, s: t * s, 2: lambda t, s: t / s},
        theta=m.z,
        xi=lambda m, i: m.x + i,
        sense={1: pyo.minimize, 2: pyo.maximize},
    )
    assert [(pyo.value(o), o.sense) for o in m.obj.values()] == [(15, pyo.minimize), (7 / 4, pyo.maximize)]


def test_a_rule_can_skip_an_index(m):
    m.obj = MultiplicativeObjective(
        [1, 2], "ab", products=lambda m, i, j: [(m.z[i], m.x)] if j == "a" else pyo.Objective.Skip
    )
    assert {index: pyo.value(o) for index, o in m.obj.items()} == {(1, "a"): 10, (2, "a"): 14}
    with pytest.raises(KeyError):
        m.obj[1, "b"]


def test_members_can_come_later(m):
    m.I = pyo.Set(initialize=[1])
    m.obj = PowerRatioObjective(m.I, numerator=m.x, denominator=m.y, alpha=lambda m, i: i)
    m.I.update([2, 3])
    m.obj[3] = m.x
    other = m.clone()
    assert pyo.value(other.obj[2]) == pytest.approx(4 / 3)
    assert all(variable.model() is other for variable in identify_variables(other.obj[2].expr))
    assert other.obj[3].declared_level is None


def test_fixed_variables_and_params_stay_live(m):
    m.y.fix(3)
    m.obj = RankTwoObjective(phi=lambda t, s: t * s**m.p + m.y, theta=m.y * m.x, xi=m.z[1])
    m.y.fix(10)
    m.p = 2
    assert pyo.value(m.obj) == 10 * 2 * 5**2 + 10


def test_products_can_be_any_iterable(m):
    def pairs(m):
        yield from ((m.z[i], m.x) for i in m.z)

    for i, products in enumerate([pairs, pairs(m), zip(m.z.values(), [m.x, m.x], strict=True), [[np.int64(12), m.x]]]):
        m.add_component(f"obj{i}", MultiplicativeObjective(products=products))
        assert pyo.value(m.component(f"obj{i}")) == 24


@pytest.mark.parametrize("alpha", ["1/3", "2/3", "3/5", "4/3", "5/3", "2", "3"])
@pytest.mark.parametrize("x", [-8, 0, 8])
def test_an_odd_denominator_means_the_real_root(m, alpha, x):
    alpha = Fraction(alpha)
    m.obj = PowerRatioObjective(numerator=m.x, denominator=m.y, alpha=alpha, beta=Fraction(1, 2))
    m.x.value = x
    root = math.copysign(abs(x) ** (1 / alpha.denominator), x)
    assert pyo.value(m.obj) == pytest.approx(root**alpha.numerator / math.sqrt(3))


def test_an_immutable_param_can_hold_a_fraction(m):
    m.third = pyo.Param(initialize=Fraction(1, 3), within=pyo.Any)
    m.obj = PowerRatioObjective(numerator=-4 * m.x, denominator=m.y, alpha=m.third)
    assert pyo.value(m.obj) == pytest.approx(-2 / 3)


def named(m, expression):
    m.named = pyo.Expression(expr=expression)
    return m.named


@pytest.mark.parametrize(
    "theta",
    [
        lambda m: 3,
        lambda m: m.x / m.unset,
        lambda m: 2 * (m.x + 1) / (m.y + 1) + 1,
        lambda m: (m.x + 1) * (m.y + 1) ** -1,
        lambda m: -(m.x / m.y) * m.unset + pyo.exp(m.unset),
        lambda m: 1 / m.y * m.x,
        lambda m: 1 / (2 + m.x / m.y),
        lambda m: m.x / (m.y + 1) - m.z[1] / (2 + 2 * m.y),
        lambda m: m.x / (m.y + m.unset) + 1 / (m.y + m.unset),
        lambda m: named(m, m.x / m.y) / 2,
    ],
)
def test_ways_to_write_a_ratio(m, theta):
    m.obj = RankTwoObjective(phi=lambda t, s: t * s, theta=theta(m), xi=m.x)


@pytest.mark.parametrize(
    ("base", "sense"),
    [
        (lambda m: (m.x - m.y) ** 2, pyo.minimize),
        (lambda m: m.x - m.y**2, pyo.maximize),
        (lambda m: m.x**2 - m.p * m.y**2, pyo.minimize),
        (lambda m: m.unset * m.x**2, pyo.maximize),
    ],
)
def test_a_base_that_may_be_convex_passes(m, base, sense):
    m.obj = declare(RankThreeObjective, base=base, sense=sense)


WRONG_PARTS = [
    (RankTwoObjective, "theta", lambda m: m.x * m.y, "neither affine nor a ratio"),
    (RankTwoObjective, "theta", lambda m: m.x / m.y + m.x, "neither affine nor a ratio"),
    (RankTwoObjective, "theta", lambda m: m.x / m.y / m.z[1], "neither affine nor a ratio"),
    (RankTwoObjective, "theta", lambda m: m.x / (m.y + 1) + m.x / (m.y + 2), "neither affine nor a ratio"),
    (RankTwoObjective, "theta", lambda m: m.x * (1 + 1 / m.y), "neither affine nor a ratio"),
    (RankTwoObjective, "xi", lambda m: m.x * m.y**-2, "neither affine nor a ratio"),
    (RankTwoObjective, "xi", lambda m: pyo.sin(m.x), "neither affine nor a ratio"),
    (RankTwoObjective, "xi", lambda m: m.x <= 1, "not a numeric expression"),
    (RankTwoObjective, "xi", lambda m: lambda m: None, "returns a value"),
    (RankTwoObjective, "xi", lambda m: lambda m: m.z, "not a numeric expression"),
    (RankTwoObjective, "xi", lambda m: m.z, "is indexed"),
    (RankTwoObjective, "xi", lambda m: math.nan, "finite"),
    (RankTwoObjective, "sense", lambda m: "up", "pyo.maximize"),
    (RankTwoObjective, "phi", lambda m: m.x * m.y, "not a function"),
    (RankTwoObjective, "phi", lambda m: lambda t: t, "phi(theta, xi)"),
    (RankTwoObjective, "phi", lambda m: lambda t, s: t * math.sin(s), "pyo.sin"),
    (RankTwoObjective, "phi", lambda m: lambda t, s: max(t, s), "pyo.sin"),
    (RankTwoObjective, "phi", lambda m: lambda t, s: t * s + m.x, "the variable 'x'"),
    (RankTwoObjective, "phi", lambda m: lambda t, s: None, "returns a value"),
    (PowerRatioObjective, "numerator", lambda m: m.x**2, "not affine"),
    (PowerRatioObjective, "denominator", lambda m: 1 / m.x, "not affine"),
    (PowerRatioObjective, "denominator", lambda m: 0, "is 0"),
    (PowerRatioObjective, "denominator", lambda m: -1, "no real power"),
    (PowerRatioObjective, "alpha", lambda m: 0, "not positive"),
    (PowerRatioObjective, "alpha", lambda m: Fraction(-1, 3), "not positive"),
    (PowerRatioObjective, "alpha", lambda m: "2", "not a numeric expression"),
    (PowerRatioObjective, "beta", lambda m: -m.p, "not positive"),
    (PowerRatioObjective, "beta", lambda m: m.x, "depends on a variable"),
    (RankThreeObjective, "base", lambda m: m.x**3, "neither affine nor quadratic"),
    (RankThreeObjective, "base", lambda m: m.x**2 + 3 * m.x * m.y + m.y**2 + m.p * m.x, "not convex"),
    (RankThreeObjective, "factor", lambda m: m.x * m.y, "not affine"),
    (RankThreeObjective, "level", lambda m: m.x / m.y, "not affine"),
    (RankThreeObjective, "phi", lambda m: 2, "lambda level"),
    (MultiplicativeObjective, "base", lambda m: pyo.exp(m.x), "neither affine nor quadratic"),
    (MultiplicativeObjective, "products", lambda m: m.x * m.y, "not a list"),
    (MultiplicativeObjective, "products", lambda m: (m.x, m.y), "[0]` is not a list"),
    (MultiplicativeObjective, "products", lambda m: [m.z], "[0]` is not a list"),
    (MultiplicativeObjective, "products", lambda m: [(m.x, m.y, m.x)], "3 members"),
    (MultiplicativeObjective, "products", lambda m: [(m.x, m.y), (m.x, m.y**2)], "[1][1]` is not affine"),
]


@pytest.mark.parametrize(("component", "part", "make_part", "message"), WRONG_PARTS)
def test_a_wrong_part_is_named_and_leaves_the_model_unchanged(m, component, part, make_part, message):
    before = list(m.component_map())
    with pytest.raises(UnsupportedModelError, match=f"Objective 'obj': `{part}.*{re.escape(message)}"):
        m.obj = declare(component, **{part: make_part(m)})
    assert list(m.component_map()) == before


def test_a_convex_base_cannot_be_maximised(m):
    with pytest.raises(UnsupportedModelError, match="`base` is not concave"):
        m.obj = declare(RankThreeObjective, base=m.x**2, sense=pyo.maximize)


def test_an_error_names_the_block_and_the_index(m):
    m.b = pyo.Block()
    with pytest.raises(UnsupportedModelError, match=re.escape("'b.obj[3]': `numerator` has no entry")):
        m.b.obj = PowerRatioObjective([1, 2, 3], numerator=m.z, denominator=m.y)
    assert m.b.component("obj") is None


@pytest.mark.parametrize("mutable", [True, False])
def test_phi_cannot_use_a_param_of_an_abstract_model(mutable):
    abstract = make_model(pyo.AbstractModel)
    abstract.q = pyo.Param(initialize=2, mutable=mutable)
    abstract.obj = declare(RankTwoObjective, phi=lambda t, s: t * s**abstract.q)
    with pytest.raises(UnsupportedModelError, match="'q' of an abstract model"):
        abstract.create_instance()

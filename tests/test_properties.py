"""Small degenerate problems, bounded and open, against the oracle. EXAMPLES in the environment sets their number."""

import os

import oracle
import pytest
from hypothesis import HealthCheck, event, given, settings
from hypothesis import strategies as st

from pyomo_lowrank import UnsupportedModelError

EXAMPLES = int(os.environ.get("EXAMPLES", 20))
seeded = settings(
    max_examples=EXAMPLES, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)


@st.composite
def cases(draw, objectives, bounded):
    return oracle.draw_case(draw(st.randoms(use_true_random=True)).randint, objectives, bounded)


@pytest.mark.parametrize("bounded", [True, False], ids=["bounded", "open"])
@pytest.mark.parametrize(
    ("method", "kind"),
    [
        ("auto", "RANK_TWO"),
        ("auto", "RANK_THREE"),
        ("auto", "PRODUCTS"),
        ("auto", "GENERAL"),
        ("level", "RANK_TWO"),
        ("level", "RANK_THREE"),
        ("sweep", "RANK_TWO"),
        ("sweep", "RANK_THREE"),
        ("partition", "RANK_TWO"),
    ],
)
@seeded
@given(data=st.data())
def test_no_answer_is_wrong(method, kind, bounded, data):
    case = data.draw(cases(getattr(oracle, kind), bounded))
    try:
        claim = oracle.solve(case, {"method": method, "node_limit": 300 if method == "partition" else 1500}, seconds=3)
    except UnsupportedModelError:
        assert method != "auto"
        event("refused")
        return
    event(claim.outcome)
    assert oracle.fault(case, claim) is None


@pytest.mark.parametrize("bounded", [True, False], ids=["bounded", "open"])
@pytest.mark.parametrize("kind", ["RANK_TWO", "RANK_THREE", "PRODUCTS"])
@seeded
@given(data=st.data())
def test_scaling_shifting_permuting_and_repeating_change_nothing(kind, bounded, data):
    case = data.draw(cases(getattr(oracle, kind), bounded))
    size, powers = len(case.high), st.integers(-6, 6).map(lambda k: 10.0**k)
    rewriting = {
        "units": data.draw(st.lists(powers, min_size=size, max_size=size)),
        "shifts": data.draw(st.lists(st.integers(-3, 3).map(float), min_size=size, max_size=size)),
        "order": data.draw(st.permutations(range(size))),
        "row_scale": data.draw(powers),
        "copies": data.draw(st.integers(1, 3)),
        "objective_scale": 10.0 ** data.draw(st.integers(-9, 12)),
    }
    plain, rewritten = oracle.solve(case, seconds=3), oracle.solve(case, seconds=3, **rewriting)
    event(rewritten.outcome)
    assert oracle.fault(case, rewritten) is None
    if "unproved" not in (plain.outcome, rewritten.outcome):
        assert rewritten.outcome == plain.outcome
        assert rewritten.bound == pytest.approx(plain.bound, rel=3e-6, abs=1e-6)

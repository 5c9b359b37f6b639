"""Which relaxation the tree gets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_lowrank.methods.search import Search
from pyomo_lowrank.methods.tree.factorable import Factorable
from pyomo_lowrank.methods.tree.horizon import Horizon
from pyomo_lowrank.methods.tree.loop import Relaxation, explore
from pyomo_lowrank.methods.tree.nested import Nested
from pyomo_lowrank.methods.tree.products import Products, chosen, tuned
from pyomo_lowrank.problem.polyhedron import Forms
from pyomo_lowrank.problem.underestimators import Secants


def solve(search: Search, run: Callable[[Search], object]) -> float:
    """`run` solves a continuous problem by the best method for it."""
    return explore(search, _relaxation(search, run))


def _relaxation(search: Search, run: Callable[[Search], object]) -> Relaxation:
    problem = search.problem
    quadratic = problem.outer.is_constant and not problem.restrictions
    if quadratic and (products := _products(search)):
        return products
    if problem.is_discrete and (quadratic or problem.poles or _is_open(search)):
        return Nested(search, run)
    return Factorable(search)


def _products(search: Search) -> Products | None:
    """None if the forms have no finite ranges, and none can be derived."""
    search.raise_floor(_termwise_bound(search))
    estimator = chosen(search)
    low, high = search.ranges.tight(estimator.forms)
    if np.isfinite(high - low).all():
        return Products(search, estimator, low, high)
    if search.problem.is_discrete:
        return None
    search.settings = replace(search.settings, underestimator="auto")
    estimator = tuned(search)
    low, high = search.ranges.tight(estimator.forms)
    box = (low, high) if np.isfinite(high - low).all() else Horizon(search, estimator, _on_bounded_forms).ranges()
    return Products(search, estimator, *box) if box else None


def _on_bounded_forms(search: Search, estimator: Secants) -> float:
    return explore(search, Products(search, estimator, *search.ranges.tight(estimator.forms)))


def _is_open(search: Search) -> bool:
    problem = search.problem
    return not np.isfinite(search.ranges.tight(problem.forms[problem.outer.variables])).all()


def _termwise_bound(search: Search) -> float:
    """The sum of the terms' least values on the variables' bounds. It settles nonnegative terms that reach 0."""
    base, loose = search.problem.base, search.ranges.loose
    (a, b), (c, d) = map(loose, base.products())
    corners = np.nan_to_num([a * c, a * d, b * c, b * d], nan=0.0, posinf=np.inf, neginf=-np.inf)
    return float(corners.min(axis=0).sum() + loose(Forms.linear(base.linear[None]))[0][0] + base.constant)

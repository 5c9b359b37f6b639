"""Which relaxation the tree gets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_lowrank.methods.search import Search
from pyomo_lowrank.methods.tree import cover, followers, homogeneous
from pyomo_lowrank.methods.tree.factorable import Factorable
from pyomo_lowrank.methods.tree.horizon import Horizon
from pyomo_lowrank.methods.tree.loop import explore
from pyomo_lowrank.methods.tree.nested import Nested
from pyomo_lowrank.methods.tree.products import Products, tuned
from pyomo_lowrank.problem.polyhedron import Forms
from pyomo_lowrank.problem.problem import Problem
from pyomo_lowrank.problem.recognise import largest_ratio, sharpe
from pyomo_lowrank.problem.underestimators import Secants, Underestimator, underestimator


def solve(search: Search, run: Callable[[Search], object]) -> float:
    """`run` solves a continuous problem by the best method for it."""
    problem = search.problem
    is_quadratic = problem.outer.is_constant and not problem.restrictions
    if is_quadratic and (products := _products(search)):
        return _on_products(products)
    if problem.is_discrete and (is_quadratic or _is_singular(search) or _is_convex_fraction(problem)):
        return explore(search, Nested(search, run))
    if not is_quadratic and _is_singular(search) and (inner := homogeneous.normalised(search)):
        return homogeneous.solve(search, inner, lambda: explore(inner, Factorable(inner)))
    return explore(search, Factorable(search))


def _products(search: Search) -> Products | None:
    """None if the forms have no finite ranges, and none can be derived."""
    search.raise_floor(_termwise_bound(search))
    problem, name = search.problem, search.settings.underestimator
    if name == "auto":
        base = followers.simplified(problem, search.ranges.inside()) if problem.exclusive else problem.base
        estimator: Underestimator = tuned(base, problem.region)
    else:
        estimator = underestimator(name, problem.base)
    low, high = search.ranges.tight(estimator.forms)
    if np.isfinite(high - low).all():
        return Products(search, estimator, low, high)
    if problem.is_discrete:
        return None
    search.settings = replace(search.settings, underestimator="auto")
    estimator = tuned(problem.base, problem.region)
    low, high = search.ranges.tight(estimator.forms)
    box = (low, high) if np.isfinite(high - low).all() else Horizon(search, estimator, _on_bounded_forms).ranges()
    return Products(search, estimator, *box) if box else None


def _on_bounded_forms(search: Search, estimator: Secants) -> float:
    return _on_products(Products(search, estimator, *search.ranges.tight(estimator.forms)))


def _on_products(products: Products) -> float:
    if cover.suits(products):
        cover.solve(products)
    return explore(products.search, products)


def _is_singular(search: Search) -> bool:
    """Whether the objective has a pole, or a form of it has no finite range."""
    problem = search.problem
    return bool(problem.poles) or not np.isfinite(search.ranges.tight(problem.forms[problem.outer.variables])).all()


def _is_convex_fraction(problem: Problem) -> bool:
    """Such a function of many forms is far easier whole than taken apart."""
    ratio = largest_ratio(problem)
    return bool((ratio and ratio.curved) or sharpe(problem))


def _termwise_bound(search: Search) -> float:
    """The sum of the terms' least values on the variables' bounds. It settles nonnegative terms that reach 0."""
    base, loose = search.problem.base, search.ranges.loose
    (a, b), (c, d) = map(loose, base.products())
    corners = np.nan_to_num([a * c, a * d, b * c, b * d], nan=0.0, posinf=np.inf, neginf=-np.inf)
    return float(corners.min(axis=0).sum() + loose(Forms.linear(base.linear[None]))[0][0] + base.constant)

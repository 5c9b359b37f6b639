"""A function of degree zero, such as a sum of ratios, on an open region or with 0/0 at a point.

It is constant along a generator (z, t), so the sum of its denominators may be held at one, as Charnes and Cooper do for
a single ratio. That bounds the forms, and a direction becomes a point like any other, with t = 0.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_lowrank.calculus import graph
from pyomo_lowrank.methods import local, paths
from pyomo_lowrank.methods.ranges import Ranges
from pyomo_lowrank.methods.search import Search
from pyomo_lowrank.problem.polar import has_degree_zero
from pyomo_lowrank.problem.polyhedron import Forms
from pyomo_lowrank.problem.problem import Problem
from pyomo_lowrank.problem.quadratic import Quadratic

LEAST_SHARE = 1e-6
"""A denominator that falls below this share of all of them is as hard to bound here as in the model's own variables."""


def normalised(search: Search) -> Search | None:
    """The search among generators, if the objective is of this kind and that leaves no pole."""
    problem = search.problem
    bottoms = graph.poles(problem.outer)
    if problem.is_discrete or problem.restrictions or not problem.base.is_affine or problem.base.linear.any():
        return None
    if not bottoms or any(node.op != "var" for node in bottoms) or not has_degree_zero(problem.outer):
        return None
    if not set(problem.poles) <= set(bottoms):
        return None
    forms, anchor = problem.forms.homogeneous(), paths.inside(search)
    shares = forms[[node.data for node in bottoms]]
    shares = shares.scaled(1 / shares(anchor))
    region = problem.region.cone().restricted(Forms.of(shares.vectors().mean(axis=0)), 1.0, 1.0)
    ranges = Ranges(region, search.subsolvers)
    if min(map(ranges.least, shares.vectors())) < LEAST_SHARE:
        return None
    base = Quadratic.affine(np.zeros(region.size), problem.base.constant)
    return Search(Problem(region, base, forms, problem.outer, floor=problem.floor), ranges, search.settings)


def solve(search: Search, inner: Search, method: Callable[[], float]) -> float:
    """Run a method on the generators, and bring back the best one as a point or as a limit."""
    search.running_bound = lambda: inner.bound
    try:
        inner.attempt(method)
        local.polish(inner)
    finally:
        search.raise_floor(inner.bound)
        if inner.x is not None:
            paths.visit(search, np.append(inner.x[:-1], inner.x[-1] * (inner.x[-1] > 1e-9)))
    return inner.bound

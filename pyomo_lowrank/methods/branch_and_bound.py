"""Which relaxation the tree gets."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_lowrank.methods import paths
from pyomo_lowrank.methods.factorable import Factorable
from pyomo_lowrank.methods.nested import Nested
from pyomo_lowrank.methods.products import EndlessForm, Products
from pyomo_lowrank.methods.ranges import Ranges
from pyomo_lowrank.methods.search import Search
from pyomo_lowrank.methods.tree import Relaxation, explore
from pyomo_lowrank.problem.polyhedron import Forms
from pyomo_lowrank.problem.problem import Problem


def solve(search: Search, run: Callable[[Search], object]) -> float:
    """`run` solves a continuous problem by the best method for it."""
    return explore(search, _relaxation(search, run))


def _relaxation(search: Search, run: Callable[[Search], object]) -> Relaxation:
    problem = search.problem
    quadratic = problem.outer.is_constant and not problem.restrictions
    if quadratic:
        search.raise_floor(_termwise_bound(search))
        with suppress(EndlessForm):
            return Products(search)
    if problem.is_discrete and (quadratic or problem.poles or _is_open(search)):
        return Nested(search, run)
    if quadratic:
        _try_falling_ray(search)
    return Factorable(search)


def _is_open(search: Search) -> bool:
    problem = search.problem
    return not np.isfinite(search.ranges.tight(problem.forms[problem.outer.variables])).all()


def _termwise_bound(search: Search) -> float:
    """The sum of the terms' least values on the variables' bounds. It settles sums of nonnegative terms that reach 0."""
    base, loose = search.problem.base, search.ranges.loose
    (a, b), (c, d) = map(loose, base.products())
    corners = np.nan_to_num([a * c, a * d, b * c, b * d], nan=0.0, posinf=np.inf, neginf=-np.inf)
    return float(corners.min(axis=0).sum() + loose(Forms.linear(base.linear[None]))[0][0] + base.constant)


def _try_falling_ray(search: Search) -> None:
    """Look for a direction of the region with negative curvature, among those of length at most one."""
    problem = search.problem
    cone = problem.region.directions()
    cone = replace(cone, low=np.maximum(cone.low, -1.0), high=np.minimum(cone.high, 1.0))
    left, right = (Forms.linear(forms.matrix) for forms in (problem.base.left, problem.base.right))
    curvature = replace(problem.base, linear=0 * problem.base.linear, constant=0.0, left=left, right=right)
    noise = 1e-4 * float((curvature.difference[1].magnitudes.sum(axis=1) ** 2).sum())
    settings = replace(search.settings, rel_gap=0.9, abs_gap=noise, underestimator="auto")
    rays = Search(Problem(cone, curvature, problem.forms), Ranges(cone, search.subsolvers), settings)
    rays.offer(0 * cone.low)
    rays.attempt(lambda: explore(rays, Products(rays)))
    if rays.x is not None and -math.inf < rays.value < 0:
        paths.leave_along(search, paths.inside(search)[:-1], rays.x)

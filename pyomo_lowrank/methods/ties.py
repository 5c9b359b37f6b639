"""Whether a point attains a limit. A method that has bounded the objective by a limit has no need to find one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_lowrank.calculus import graph
from pyomo_lowrank.methods import local, paths
from pyomo_lowrank.methods.ranges import Ranges
from pyomo_lowrank.methods.search import Search
from pyomo_lowrank.problem.polyhedron import Forms

REACHES = (4.0, 256.0)
"""How far around a typical point, in multiples of its size, and how many times nearer to a pole, ties are sought."""


def seek(search: Search, method: Callable[[Search], float]) -> None:
    """Run the method again on compact parts of the region, for as long as the best value looks not attained."""
    for reach in REACHES:
        outcome = search.outcome()
        if outcome.verdict != "not_attained":
            return
        inner = _compact(search, reach)
        # Only a tie matters, so the search starts as if it had a point that is slightly worse.
        ceiling = search.best + 2 * max(search.tolerance, search.tolerance_at(search.best, search.ranges.inside()))
        inner.x, inner.value = outcome.x, ceiling
        inner.raise_floor(search.best)
        inner.attempt(partial(method, inner))
        if inner.value < ceiling:
            local.polish(inner)
            if inner.x is not None and not _has_faded(search, inner.x):
                search.offer_tie(inner.x)


def _has_faded(search: Search, x: np.ndarray) -> bool:
    """Whether some term is so small there that the point may tie by rounding alone."""
    problem = search.problem
    here, typical = problem.forms(x), problem.forms(search.ranges.inside())
    fading = (node for node in problem.outer.nodes if node.op == "exp" or (node.op == "pow" and node.data < 0))
    return any(
        graph.evaluate(node, here) < 1e-8 * (1.0 if node.op == "exp" else graph.evaluate(node, typical))
        for node in fading
    )


def _compact(search: Search, reach: float) -> Search:
    problem, centre = search.problem, paths.inside(search)
    x, radius = centre[:-1], reach * (1 + abs(centre[:-1]))
    low, high = (
        np.maximum(problem.region.low, np.floor(x - radius)),
        np.minimum(problem.region.high, np.ceil(x + radius)),
    )
    region, poles = replace(problem.region, low=low, high=high), paths.pole_forms(search)
    if poles:
        region = region.restricted(Forms.of(poles), np.array(poles) @ centre / reach, np.inf)
    problem = replace(problem, region=region, poles=() if len(poles) == len(problem.poles) else problem.poles)
    return Search(problem, Ranges(region, search.subsolvers), search.settings)

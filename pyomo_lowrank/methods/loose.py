"""The problem without bounds that only stand for "no limit", such as 1e9.

Its bound holds for the whole problem, so its optimum settles that too if it is feasible.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_lowrank.calculus import graph
from pyomo_lowrank.calculus.elementary import needs_sign
from pyomo_lowrank.calculus.intervals import Interval
from pyomo_lowrank.methods.ranges import Ranges
from pyomo_lowrank.methods.search import Search

FAR = 1e4
"""In scaled units. A box this wide leaves few digits for an optimum near the origin."""
MOST_NODES = 2000
"""For the problem without its far bounds, which may be one that the tree cannot finish."""


def without_far_bounds(search: Search) -> Search | None:
    problem, region = search.problem, search.problem.region
    low = np.where((region.low < -FAR) & (region.high > -1), -np.inf, region.low)
    high = np.where((region.high > FAR) & (region.low < 1), np.inf, region.high)
    low[problem.integers], high[problem.integers] = region.low[problem.integers], region.high[problem.integers]
    if (low == region.low).all() and (high == region.high).all():
        return None
    region = replace(region, low=low, high=high)
    wider = Search(replace(problem, region=region), Ranges(region, search.subsolvers), search.settings)
    return wider if _keeps_domains(wider) else None


def _keeps_domains(search: Search) -> bool:
    """Whether each denominator, and each argument of a root or a logarithm, keeps the sign that methods rely on."""
    problem = search.problem
    nodes = {node for root in problem.graphs for node in root.nodes}
    signed = {n.args[0] for n in nodes if n.op == "log" or (n.op == "pow" and needs_sign(n.data))}
    poles = {pole for root in problem.graphs for pole in graph.poles(root)} - set(problem.poles)
    for node in signed | set(problem.poles):
        ends = zip(node.variables, *search.ranges.tight(problem.forms[node.variables]), strict=True)
        least = Interval.of(graph.evaluate(node, {k: Interval(low, high) for k, low, high in ends})).lo
        if not (least > 0 if node in poles else least >= 0):
            return False
    return True

"""Feasible paths toward infinity or a pole, and the limit of the objective along them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

import numpy as np

from pyomo_lowrank.calculus import graph, growth
from pyomo_lowrank.calculus.elementary import Number, raise_to
from pyomo_lowrank.calculus.minimise import lowest_limit
from pyomo_lowrank.calculus.series import Tail
from pyomo_lowrank.calculus.series import Undecided as NoSeries
from pyomo_lowrank.methods.ranges import Empty, Ranges
from pyomo_lowrank.methods.search import Limit, Search
from pyomo_lowrank.problem.polyhedron import Forms, point, ray
from pyomo_lowrank.problem.recognise import as_ratio

Weights = Callable[[Number], Sequence[Number]]
"""For s in (0, 1], weights that mix some generators into a feasible point."""

FARTHEST = 1e9
"""How far out, in scaled units, a point near a limit is looked for."""


def pole_forms(search: Search) -> list[np.ndarray]:
    """The affine forms that must be positive for the objective to be defined."""
    ratios = (as_ratio(pole, search.problem.forms) for pole in search.problem.poles)
    return [ratio.top for ratio in ratios if ratio]


def inside(search: Search) -> np.ndarray:
    """The generator of a point of the region that is away from the poles."""
    for vector in pole_forms(search):
        search.ranges.least(-vector)
    return point(search.ranges.inside())


def visit(search: Search, generator: np.ndarray) -> float:
    """Offer a generator: as a point if the objective is defined there, else as a limit. Returns the value."""
    if generator[-1] > 0:
        x = generator[:-1] / generator[-1]
        if (value := search.offer(x)) < math.inf or not search.problem.poles:
            return value
        if (value := _beside_pole(search, x)) < math.inf:
            return value
    return approach(search, [inside(search), generator])


def _beside_pole(search: Search, x: np.ndarray) -> float:
    """Where only a constraint's denominator is zero, look for a point with the same objective where it is not."""
    problem, value = search.problem, math.inf
    if problem.is_discrete or not math.isfinite(graph.evaluate(problem.outer, problem.forms.at(point(x)))):
        return value
    forms, root = problem.whole
    forms = forms[root.variables]
    with suppress(Empty):
        ranges = Ranges(problem.region.restricted(forms, forms(x), forms(x)), search.subsolvers)
        value = search.offer(inside(replace(search, ranges=ranges))[:-1])
    return value


def approach(search: Search, generators: Sequence[np.ndarray]) -> float:
    """The limit as each generator comes to outweigh those before it. Returns +∞ if there is none to count."""
    region = search.problem.region
    generators = [point(region.settle(g[:-1] / g[-1])) if g[-1] > 0 else ray(g[:-1]) for g in generators]
    if not all(region.contains(g[:-1]) if g[-1] else region.recedes(g[:-1]) for g in generators):
        return math.inf
    if poles := pole_forms(search):
        generators = [point(region.sharpened(g[:-1], Forms.of(poles))) if g[-1] else g for g in generators]
    if all(g[-1] for g in generators) and (value := search.offer(generators[-1][:-1])) < math.inf:
        return value
    if not any(g[-1] for g in generators):
        generators.insert(0, inside(search))
    if len(generators) == 2 and not generators[1][-1] and not len(search.problem.integers):
        x, heading = generators[0][:-1], generators[1][:-1]  # start the line early: far out, small terms round away
        back = min(region.room(x, -heading), max(x @ heading, 0.0) / (heading @ heading))
        generators[0] = point(region.settle(x - back * heading)) if back > 1e3 else generators[0]
    length = max(1.0, *(abs(g).max() for g in generators if g[-1]))
    if length > FARTHEST / 10:
        return math.inf
    generators = [g if g[-1] else g * length for g in generators]
    if len(search.problem.integers) and not (generators := _in_whole_steps(generators, search.problem.integers)):
        return math.inf
    if len(generators) == 3:  # a straight path is easier to read off the result, where one does as well
        first, second, third = generators
        for straight in ([first, second], [first + second, third], [first, second + third]):
            approach(search, straight)
    # A point that only anchors two directions must fade much faster than they part.
    exponents = [5.0, 1.0, 0.0] if len(generators) == 3 else [1.0, 0.0]

    def weights(s: Number) -> list[Number]:
        shares = [raise_to(s, exponent) if exponent else 1.0 for exponent in exponents]
        inverse = raise_to(sum(share for share, g in zip(shares, generators, strict=True) if g[-1]), -1.0)
        return [share * inverse for share in shares]

    return follow(search, generators, weights)


def _in_whole_steps(generators: list[np.ndarray], integers: np.ndarray) -> list[np.ndarray]:
    """The generators, such that the integer variables are whole wherever 1/s is; none if that cannot be had."""
    first, *rest = generators
    if not first[-1] or abs(first[integers] - first[integers].round()).max() > 1e-9:
        return []
    for index, g in enumerate(rest):
        moves = g[integers] - g[-1] * first[integers]
        if (moves := moves[abs(moves) > 1e-9]).size:
            fractions = [Fraction(move).limit_denominator(10**6) for move in moves / abs(moves).min()]
            if g[-1] or len(rest) > 1:
                return []
            rest[index] = g * math.lcm(*(fraction.denominator for fraction in fractions)) / abs(moves).min()
    return [first, *rest]


def follow(search: Search, generators: Sequence[np.ndarray], weights: Weights) -> float:
    """Offer the limit as s → 0 along a path that the caller has shown to lie in the region."""
    problem = search.problem
    used = [np.any([group.at(g) for g in generators], axis=0).sum() for group in problem.exclusive]
    if problem.restrictions or max(used, default=0) > 1:
        return math.inf
    objective, whole = problem.along(generators), bool(len(problem.integers))
    limit = lowest_limit(lambda s: objective(weights(s)), continuous=not whole)
    s = 2.0 ** -np.arange(0, 60, 1 if whole else 1 / 64)
    shares = np.array([share + 0 * s for share in weights(s)])
    near = abs(shares.T) @ [abs(g).max() for g in generators] <= FARTHEST * (1 + abs(generators[0]).max())
    values, shares = (objective(weights(s)) + 0 * s)[near], shares[:, near]

    def at(index: int) -> np.ndarray:
        return (shares[:, index] @ np.array(generators))[:-1]

    start = next((k for k in range(0, len(values), 1 if whole else 64) if search.offer(at(k)) < math.inf), None)
    if start is None or limit == math.inf:
        return math.inf
    if limit < problem.floor:
        return min((search.offer(at(k)) for k in np.flatnonzero(values <= problem.floor)[:3]), default=math.inf)
    x = search.checked(at(start))[0]
    if limit > -math.inf:
        errors = np.fmin(abs(values - limit), np.inf)
        order = np.argsort(np.maximum(errors, search.tolerance_at(limit, x) / 2), kind="stable")
        tries = (search.checked(at(k)) for k in order[:: max(1, len(order) // 100)])
        x = next((near for near, value in tries if not math.isnan(value)), x)
    search.offer_limit(Limit(limit, x, _heading(generators, weights), generators))
    return limit


def _heading(generators: Sequence[np.ndarray], weights: Weights) -> np.ndarray | None:
    """The direction in which the path ends up going, or None if it ends at a point."""
    tail = Tail(1e6)
    try:
        shares = [tail.constant(share) for share in weights(tail.power(-1.0))]
    except NoSeries:
        return None
    leads = [(*share.terms[0], g) for share, g in zip(shares, generators, strict=True) if share.terms and g[:-1].any()]
    fastest = max((order for order, _, _ in leads), key=growth.by_speed, default=growth.CONSTANT)
    if growth.trend(fastest) <= 0:
        return None
    heading = np.sum([np.clip(c.hi, -1e100, 1e100) * g for order, c, g in leads if order == fastest], axis=0)
    return ray(heading[:-1])[:-1]


def leave_along(search: Search, x: np.ndarray, direction: np.ndarray) -> float:
    """Try a half-line, which may well not be feasible."""
    return approach(search, [point(x), ray(direction)])

"""Local search. It only ever offers points, so nothing here bears on a proof."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_lowrank.methods import paths
from pyomo_lowrank.methods.ranges import Empty, Ranges
from pyomo_lowrank.methods.search import Search
from pyomo_lowrank.problem import matrices
from pyomo_lowrank.problem.polyhedron import Forms, point, ray
from pyomo_lowrank.problem.problem import Problem
from pyomo_lowrank.subsolvers.program import Status

STEPS = np.append(2.0 ** -np.arange(1.0, 20.0), np.linspace(0.0, 1.0, 33)[1:])
FAR = 1e3
MOST_FORMS = 6
"""How many forms are tried, each in turn, for a way to a limit."""
LARGEST_FACE = 150
"""The most variables off their bounds for which Newton's method is tried."""


def descend(search: Search) -> None:
    """From the best point, a few steps toward the vertex that its gradient favours, and then `polish`."""
    problem = search.problem
    for _ in range(0 if problem.is_discrete else 5):
        x, before = search.x, search.value
        if x is None or not np.isfinite(gradient := problem.gradient(x)).all():
            return
        found = search.ranges.subproblem.solve(gradient)
        if found.status is Status.UNBOUNDED:
            paths.leave_along(search, x, found.direction)
        elif found.optimal:
            values = problem.along([point(x), point(found.x)])([1 - STEPS, STEPS]) + 0 * STEPS
            search.offer(x + STEPS[np.fmin(values, np.inf).argmin()] * (found.x - x))
        if search.value > before - search.tolerance:
            break
    polish(search)


def finish(search: Search) -> None:
    """A point of an open region or beside a pole may only be close to an infimum: look for the limit beyond it."""
    problem, x = search.problem, search.x
    if x is None:
        return
    if search.limit or problem.poles or abs(x).max() > FAR:
        paths.leave_along(search, x, _heading(problem, x) * (abs(x).max() > FAR))
        if np.isfinite(gradient := problem.gradient(x)).all() and not problem.is_discrete:
            found = search.ranges.subproblem.solve(gradient)
            if found.status is Status.UNBOUNDED:
                paths.leave_along(search, x, found.direction)
            elif found.optimal and np.isnan(problem.value(problem.region.settle(found.x))):
                paths.approach(search, [point(x), point(found.x)])
    if not search.limit or search.value <= search.limit.value + search.tolerance:
        polish(search)
    if search.ranges.rays and not search.limit and not problem.outer.is_constant:
        _follow_valleys(search, x)


def _follow_valleys(search: Search, x: np.ndarray) -> None:
    """Where the objective fades fast, a near point has the limit's value. The way on is one without curvature."""
    problem = search.problem
    if (face := _face(problem, x)) is None or (bends := _bends(problem, x, face)) is None:
        return
    curvatures, axes = bends
    flat = face @ axes[:, abs(curvatures) <= 1e-4 * abs(curvatures).max()]
    for direction in [flat @ (x @ flat), *flat.T[:2], *-flat.T[:2]] if flat.size else []:
        paths.leave_along(search, x, _heading(problem, direction))


def _heading(problem: Problem, move: np.ndarray) -> np.ndarray:
    """The direction nearest to a move, among those that keep still whatever changes little with it."""
    size = abs(move).max()
    large = np.flatnonzero(abs(move) > size / FAR)
    forms = Forms.join([problem.region.rows, problem.forms, problem.base.left, problem.base.right])
    small = abs(forms.matrix @ move) <= matrices.row_sizes(forms.matrix) * size / FAR
    heading = np.zeros(len(move))
    if size and small.sum() * len(large) < 1e6:
        rows = matrices.dense(forms[small].matrix[:, large])
        heading[large] = move[large] - np.linalg.lstsq(rows, rows @ move[large], rcond=1e-12)[0]
    return heading * (abs(heading).max() > size / 2)


def polish(search: Search) -> None:
    """Newton's method on the face of the best point, which turns a point within the gap into the optimum itself."""
    problem = search.problem
    for _ in range(4):
        x, before = search.x, search.value
        if x is None or (face := _face(problem, x)) is None or (bends := _bends(problem, x, face)) is None:
            return
        slope, (curvatures, axes) = problem.gradient(x) @ face, bends
        rising = curvatures > 1e-7 * abs(curvatures).max()
        move = -face @ (axes[:, rising] @ (slope @ axes[:, rising] / curvatures[rising]))
        if not 1e-10 < abs(move).max() / (1 + abs(x).max()) < 1:
            return
        if not search.offer(x + min(problem.region.room(x, move), 1.0) * move) < before:
            return


def _bends(problem: Problem, x: np.ndarray, face: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The objective's curvatures on a face, and their axes."""
    step, slope = 1e-6 * (1 + abs(x).max()), problem.gradient(x) @ face
    hessian = np.array([(problem.gradient(x + step * move) @ face - slope) / step for move in face.T])
    return np.linalg.eigh((hessian + hessian.T) / 2) if np.isfinite(hessian).all() else None


def _face(problem: Problem, x: np.ndarray) -> np.ndarray | None:
    """Columns that span the moves which keep every active constraint and every discrete choice."""
    region = problem.region
    movable = (x > region.low) & (x < region.high)
    movable[problem.integers] = False
    values = region.matrix @ x
    active = np.flatnonzero(np.minimum(values - region.row_low, region.row_high - values) <= 1e-9)
    if not 0 < len(free := np.flatnonzero(movable)) <= LARGEST_FACE:
        return None
    held = [region.matrix[active], *(group[abs(group(x)) <= 1e-9].matrix for group in problem.exclusive)]
    rows = matrices.dense(matrices.stack(held)[:, free])
    sizes, axes = np.linalg.eigh(rows.T @ rows)
    face = np.zeros((len(x), int((sizes <= 1e-12 * sizes[-1]).sum())))
    face[free] = axes[:, : face.shape[1]]
    return face if face.size else None


def restore(search: Search, x: np.ndarray) -> None:
    """Offer the point nearest to x, on the way from the best one, that keeps the restrictions."""
    problem, good = search.problem, search.x
    if good is None or problem.excess(x) <= 1e-8 or problem.value(x) >= search.value:
        return
    for _ in range(40):
        halfway = (good + x) / 2
        good, x = (halfway, x) if problem.excess(halfway) <= 0 else (good, halfway)
    search.offer(good)


def try_rays(search: Search) -> None:
    """Follow the rays that have been met, and those along which one form stands still, from a few points."""
    problem, ranges = search.problem, search.ranges
    if not ranges.rays:
        return
    rays, cone = list(ranges.rays), problem.region.directions()
    paths.leave_along(search, paths.inside(search)[:-1], np.sum(rays, axis=0))
    cone = replace(cone, low=np.maximum(cone.low, -1.0), high=np.minimum(cone.high, 1.0))
    for index in problem.outer.variables[:MOST_FORMS]:
        still = Ranges(cone.restricted(Forms.linear(problem.forms[[index]].matrix), 0.0, 0.0), search.subsolvers)
        rays += [still.lowest(-direction).x for direction in ranges.rays[:4]]
    starts = [paths.inside(search)[:-1], *np.unique(ranges.points, axis=0)[:4]]
    for direction in np.unique([ray(direction)[:-1] for direction in rays], axis=0)[:12]:
        for x in starts:
            search.budget.check()
            paths.leave_along(search, x, direction)


def try_poles(search: Search) -> None:
    """Approach each pole at the places where one of the forms is extreme."""
    problem = search.problem
    for vector in paths.pole_forms(search)[:MOST_FORMS]:
        with suppress(Empty):
            face = Ranges(problem.region.restricted(Forms.of(vector), 0.0, 0.0), search.subsolvers)
            face.tight(problem.forms[problem.outer.variables[:MOST_FORMS]])
            for x in np.unique(face.points, axis=0):
                search.budget.check()
                paths.approach(search, [paths.inside(search), point(x)])


def escape(search: Search, x: np.ndarray, direction: np.ndarray) -> None:
    """Try half-lines near one along which a relaxation is unbounded."""
    paths.leave_along(search, x, direction)
    if search.x is not None:
        paths.leave_along(search, search.x, direction)
        paths.leave_along(search, search.x, search.x - paths.inside(search)[:-1])

"""The tree's relaxation of a quadratic: one of the underestimators u0 to u7 on the cell's box.

The default goes past the paper in three ways. The directions of u0 follow the shape of the region. Multipliers
shrink each box. And where a secant's own error already exceeds the gap, a split leaves out the middle of the interval.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from pyomo_lowrank.methods import paths
from pyomo_lowrank.methods.discrete import Discrete
from pyomo_lowrank.methods.search import Search
from pyomo_lowrank.methods.tree import Branch, Cell, halves
from pyomo_lowrank.problem import matrices
from pyomo_lowrank.problem.polyhedron import Forms, point
from pyomo_lowrank.problem.underestimators import Underestimator, eigenvectors, underestimator
from pyomo_lowrank.subsolvers.program import Program, Solution, Status


class EndlessForm(Exception):
    """A branching form has no finite range, so no plane lies under its term."""


def tuned(search: Search) -> Underestimator:
    """u0 with each variable measured against its range."""
    region = search.problem.region
    widths = region.high - region.low
    finite = widths[np.isfinite(widths) & (widths > 0)]
    typical = float(np.median(finite)) if len(finite) else 1.0
    widths = np.clip(np.where(np.isfinite(widths), widths, typical), 1e-2 * typical, 1e2 * typical)
    return eigenvectors(
        search.problem.base, matrices.scaled(matrices.units(np.arange(region.size), region.size), widths)
    )


class Products:
    def __init__(self, search: Search) -> None:
        problem, settings = search.problem, search.settings
        self.search, self.is_tuned = search, settings.underestimator == "auto"
        self.estimator = tuned(search) if self.is_tuned else underestimator(settings.underestimator, problem.base)
        self.alpha = 0.5 if settings.alpha is None else settings.alpha
        own, self.convex = self.estimator.forms, self.estimator.convex
        self.count, self.discrete = len(own), Discrete(problem, len(own))
        self.low, self.high = search.ranges.tight(own)
        if not np.isfinite(self.high - self.low).all():
            raise EndlessForm
        forms = Forms.join([own, self.discrete.forms])
        program = Program(problem.region, forms, hessian=self.convex.hessian, squares=self.convex.squares)
        self.subproblem = search.subsolvers.load(program)

    def root(self) -> tuple[np.ndarray, np.ndarray]:
        if not self.search.problem.is_discrete and self.search.ranges.points:
            self._descend(min(self.search.ranges.points, key=self.search.problem.base))
        return np.append(self.low, self.discrete.low), np.append(self.high, self.discrete.high)

    def bound(self, low: np.ndarray, high: np.ndarray) -> Cell:
        search, count = self.search, self.count
        own = low[:count], high[:count]
        slopes, constant = self.estimator.plane(*own)
        found = self.subproblem.solve(self._cost(slopes), low, high, gap=0.1 * search.tolerance)
        if not found.optimal:
            return self._without_solution(found, low, high)
        constant += self.convex.constant
        errors = self.estimator.errors(found.forms[:count], *own)
        discrete = self.discrete.violated(found.forms) if len(low) > count else ()
        error = float(errors.sum())
        if not discrete and found.value + constant + error < search.value:
            self._improve(found)
        bound = found.bound + constant
        room = search.goal(search.best) - bound
        if room <= 0:
            return Cell(bound, low, high)
        if self.is_tuned and room < math.inf:
            self._shrink(found, room, low, high)
        if discrete and (error < 0.5 * room or room == math.inf):
            return Cell(bound, low, high, discrete)
        return Cell(bound, low, high, self._branches(found.forms, errors, room, low, high) or discrete)

    def _cost(self, slopes: np.ndarray) -> np.ndarray:
        return self.convex.linear + self.estimator.forms.transposed @ slopes

    def _improve(self, found: Solution) -> None:
        if self.search.problem.poles:
            paths.visit(self.search, point(found.x))
        elif self.search.offer(found.x) <= self.search.value and self.is_tuned and self.count:
            self._descend(found.x)

    def _descend(self, x: np.ndarray) -> None:
        """Local search: the plane through a point's own forms lies above the concave part, so each step falls."""
        search, discrete = self.search, self.discrete
        value, held = search.offer(x), discrete.forms(x)
        free = np.full(self.count, np.inf)
        movable = (np.arange(len(held)) >= len(search.problem.integers)) & (abs(held) > 1e-9)
        box = (
            np.append(-free, np.where(movable, -np.inf, held.round())),
            np.append(free, np.where(movable, np.inf, held.round())),
        )
        for _ in range(8 * self.is_tuned):
            y = self.estimator.forms(x)
            found = self.subproblem.solve(self._cost(self.estimator.plane(y, y)[0]), *box, gap=search.tolerance)
            if not found.optimal or not (new := search.offer(found.x)) < value - search.tolerance:
                return
            x, value = found.x, new

    def _shrink(self, found: Solution, room: float, low: np.ndarray, high: np.ndarray) -> None:
        duals, count = found.form_duals, self.count
        reach = self.estimator.reach(room, abs(duals[:count]), (high - low)[:count])
        if len(low) > count:
            reach = np.append(reach, room / abs(duals[count:]))
        np.minimum(high, low + reach, out=high, where=duals > 0)
        np.maximum(low, high - reach, out=low, where=duals < 0)
        if len(low) > count:
            self.discrete.round_in(low, high)

    def _branches(
        self, y: np.ndarray, errors: np.ndarray, room: float, low: np.ndarray, high: np.ndarray
    ) -> tuple[Branch, ...]:
        if not self.count or errors.sum() <= 0.01 * self.search.tolerance:
            return ()
        by_error = self.search.settings.branching == "largest_error"
        form = int((errors if by_error else (high - low)[: self.count]).argmax())
        least, most = float(low[form]), float(high[form])
        middle, radius = (least + most) / 2, (most - least) / 2
        if radius <= 1e-13 * abs(middle):
            return ()
        if self.is_tuned and radius * radius > room:
            hole = math.sqrt(radius * radius - room)
            return (form, least, middle - hole), (form, middle + hole, most)
        place = self.alpha * float(y[form]) + (1 - self.alpha) * middle
        return halves(form, place if abs(place - middle) < 0.999 * radius else middle)

    def _without_solution(self, found: Solution, low: np.ndarray, high: np.ndarray) -> Cell:
        if found.status is Status.INFEASIBLE:
            return Cell(math.inf, low, high)
        if found.status is Status.UNBOUNDED:  # along the ray the forms stand still, so the objective itself falls
            for x in (found.x, self.search.x):
                if x is not None:
                    paths.leave_along(self.search, x, found.direction)
            y = np.append(np.zeros(self.count), self.discrete.forms(found.x))
            return Cell(-math.inf, low, high, self.discrete.violated(y) or self.discrete.unsettled(low, high, y))
        return Cell(-math.inf, low, high, self.discrete.unsettled(low, high) or self._bisected(low, high))

    def _bisected(self, low: np.ndarray, high: np.ndarray) -> tuple[Branch, ...]:
        """After a failure, halves of the box are other subproblems; but not for ever."""
        with suppress(ValueError):
            shares = np.nan_to_num((high - low)[: self.count] / (self.high - self.low))
            if shares[form := int(shares.argmax())] > 1e-3 and self.search.budget.failures < 100:
                return halves(form, (low[form] + high[form]) / 2)
        return ()

"""The tree's relaxation of a quadratic: one of the underestimators u0 to u7 on the cell's box.

The default goes past the paper in three ways. The directions of u0 follow the shape of the region. Multipliers
shrink each box. And where a secant's own error already exceeds the gap, a split leaves out the middle of the interval.
"""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from pyomo_lowrank.methods import paths
from pyomo_lowrank.methods.confinement import Confinement
from pyomo_lowrank.methods.discrete import Discrete
from pyomo_lowrank.methods.search import Search
from pyomo_lowrank.methods.tree import Branch, Cell, Relaxation, halves
from pyomo_lowrank.problem import matrices
from pyomo_lowrank.problem.polyhedron import Forms, point
from pyomo_lowrank.problem.underestimators import Secants, Underestimator, eigenvectors, underestimator
from pyomo_lowrank.subsolvers.program import Program, Solution, Status


def chosen(search: Search) -> Underestimator:
    name = search.settings.underestimator
    return tuned(search) if name == "auto" else underestimator(name, search.problem.base)


def tuned(search: Search) -> Secants:
    """u0 with each variable measured against its range."""
    region = search.problem.region
    widths = region.high - region.low
    finite = widths[np.isfinite(widths) & (widths > 0)]
    typical = float(np.median(finite)) if len(finite) else 1.0
    widths = np.clip(np.where(np.isfinite(widths), widths, typical), 1e-2 * typical, 1e2 * typical)
    return eigenvectors(
        search.problem.base, matrices.scaled(matrices.units(np.arange(region.size), region.size), widths)
    )


class Products(Relaxation):
    def __init__(self, search: Search, estimator: Underestimator, low: np.ndarray, high: np.ndarray) -> None:
        problem, settings = search.problem, search.settings
        self.search, self.estimator, self.low, self.high = search, estimator, low, high
        self.is_tuned = settings.underestimator == "auto"
        self.alpha = 0.5 if settings.alpha is None else settings.alpha
        own, self.convex = estimator.forms, estimator.convex
        self.count, self.discrete = len(own), Discrete(problem, len(own))
        forms = Forms.join([own, self.discrete.forms])
        program = Program(problem.region, forms, hessian=self.convex.hessian, squares=self.convex.squares)
        self.subproblem = search.subsolvers.load(program)
        self.confine = (
            Confinement(program)
            if self.is_tuned and Confinement.suits(program) and not search.subsolvers.managed
            else None
        )
        self.batch = min(512, 200_000 // (problem.region.size + len(problem.region.row_low) + len(forms)))

    def root(self) -> tuple[np.ndarray, np.ndarray]:
        if not self.search.problem.is_discrete and self.search.ranges.points:
            self._descend(min(self.search.ranges.points, key=self.search.problem.base))
        return np.append(self.low, self.discrete.low), np.append(self.high, self.discrete.high)

    def bound(self, boxes: list[Cell]) -> list[Cell]:
        search, count = self.search, self.count
        low, high = np.array([box.low for box in boxes]), np.array([box.high for box in boxes])
        slopes, constant = self.estimator.plane(low[:, :count], high[:, :count])
        constant, solved = constant + self.convex.constant, np.ones(len(boxes), dtype=bool)
        enough = search.goal(search.best) - constant
        found = self.subproblem.solve_many(self._cost(slopes), low, high, enough=enough, gap=0.1 * search.tolerance)
        solved[list(found.others)] = False
        errors = self.estimator.errors(found.forms[:, :count], low[:, :count], high[:, :count])
        error, feasible = errors.sum(axis=1), solved & self.discrete.holds(found.forms)
        self._improve(found.x, np.where(feasible, found.value + constant + error, np.inf))
        bounds = found.bound + constant
        room = search.goal(search.best) - bounds
        if self.is_tuned and search.best < math.inf:
            self._shrink(np.where(solved[:, None], found.form_duals, 0.0), np.maximum(room, 0.0)[:, None], low, high)
            if self.confine and len(rows := np.flatnonzero(solved & (room > 0))):
                down, up = self.confine(np.hstack([found.duals, found.form_duals])[rows], room[rows])
                low[rows], high[rows] = (
                    np.fmax(low[rows], found.forms[rows] - down),
                    np.fmin(high[rows], found.forms[rows] + up),
                )
                self.discrete.round_in(low, high)
        widths = (high - low)[:, :count]
        scores = errors if search.settings.branching == "largest_error" else widths
        split = scores.argmax(axis=1).tolist() if count else [0] * len(boxes)
        spatial = (error > 0.01 * search.tolerance) & (feasible | (error >= 0.5 * room))
        cells = []
        for row, (bound, gap) in enumerate(zip(bounds.tolist(), room.tolist(), strict=True)):
            box, y = (low[row].copy(), high[row].copy()) if gap > 0 else (low[row], high[row]), found.forms[row]
            if not solved[row]:
                cells.append(self._without_solution(found.others[row], boxes[row].low, boxes[row].high))
            elif gap <= 0:
                cells.append(Cell(bound, *box))
            else:
                branches = self._branches(split[row], y, gap, *box) if spatial[row] else ()
                cells.append(Cell(bound, *box, branches or self.discrete.violated(y)))
        return cells

    def _cost(self, slopes: np.ndarray) -> np.ndarray:
        return self.convex.linear + slopes @ self.estimator.forms.matrix

    def _improve(self, points: np.ndarray, values: np.ndarray) -> None:
        search = self.search
        for row in np.argsort(values).tolist():
            if not values[row] < search.value:
                return
            before = search.value
            if paths.visit(search, point(points[row])) < before - search.tolerance and self.is_tuned and self.count:
                self._descend(points[row])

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

    def _shrink(self, duals: np.ndarray, room: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        count, reach = self.count, room / abs(duals)
        reach[:, :count] = self.estimator.reach(room, abs(duals[:, :count]), (high - low)[:, :count])
        np.fmin(high, low + reach, out=high, where=duals > 0)
        np.fmax(low, high - reach, out=low, where=duals < 0)
        self.discrete.round_in(low, high)

    def _branches(self, form: int, y: np.ndarray, room: float, low: np.ndarray, high: np.ndarray) -> tuple[Branch, ...]:
        least, most = float(low[form]), float(high[form])
        middle, radius = (least + most) / 2, (most - least) / 2
        if radius <= 1e-13 * abs(middle):
            return ()
        if self.is_tuned and radius * radius > room:
            hole = math.sqrt(radius * radius - room)
            return ((form,), least, middle - hole), ((form,), middle + hole, most)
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

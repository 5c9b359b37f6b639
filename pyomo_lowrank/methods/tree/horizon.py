"""Finite ranges for the concave forms of a quadratic on an open region, derived and not invented.

A point whose largest endless form is ±R is the generator (z, t) with that form ±1 and t = 1/R, and there
t²·f = Q(z) + t·linear(z) + t²·constant. On each such face the forms are bounded, so the tree can minimise. If Q is
negative at t = 0, the objective is unbounded. If it is positive, then for small enough t no point beats the best one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_lowrank.methods import paths
from pyomo_lowrank.methods.ranges import Empty, Ranges
from pyomo_lowrank.methods.search import Search
from pyomo_lowrank.problem import matrices
from pyomo_lowrank.problem.polyhedron import Forms, Polyhedron
from pyomo_lowrank.problem.problem import Problem
from pyomo_lowrank.problem.quadratic import Quadratic
from pyomo_lowrank.problem.underestimators import Secants

FLAT = 1e-7
"""Curvature below this, on a face where the largest concave square is one, counts as none."""
Tree = Callable[[Search, Secants], float]


class Horizon:
    def __init__(self, search: Search, estimator: Secants, tree: Tree) -> None:
        self.search, self.estimator, self.tree = search, estimator, tree
        self.low, self.high = search.ranges.tight(estimator.forms)
        self.endless = np.flatnonzero(np.isinf(self.high - self.low))
        self.cone = search.problem.region.cone()

    def ranges(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Ranges outside which no point beats the best one, or None if some direction has no curvature."""
        search = self.search
        for x in search.ranges.points:
            search.offer(x)
        faces = list(self._faces())
        flat = [face for face in faces if not self._curves_up(face)]  # each may show the objective unbounded
        if flat or search.x is None:
            return None
        radius = 4 * max(1.0, abs(self.estimator.forms(search.x)[self.endless]).max())
        for face in faces:
            while not self._is_worse(face, 1 / radius):
                if (radius := 8 * radius) > 1e12:
                    return None
        reach = np.where(np.isinf(self.high - self.low), radius, np.inf)
        return np.maximum(self.low, -reach), np.minimum(self.high, reach)

    def _faces(self) -> Iterator[Polyhedron]:
        forms = self.estimator.forms[self.endless].homogeneous()
        for place in range(len(forms)):
            for sign in (-1.0, 1.0):
                own = np.arange(len(forms)) == place
                yield self.cone.restricted(forms, np.where(own, sign, -1.0), np.where(own, sign, 1.0))

    def _least(self, face: Polyhedron, t: float, weight: float, enough: float) -> Search | None:
        """Minimise Q + weight·linear on a face up to t, roughly, or until the bound is enough. None if it is empty."""
        convex, concave = self.estimator.convex, self.estimator.forms.widened(1)
        hessian = None if convex.hessian is None else matrices.padded(convex.hessian, 1)
        linear, squares = np.append(weight * convex.linear, 0.0), convex.squares.widened(1)
        left = Forms.join([squares, concave.scaled(-np.ones(len(concave)))])
        objective = Quadratic(linear, -enough, hessian, left, Forms.join([squares, concave]))
        face = replace(face, high=np.append(face.high[:-1], t))
        settings = replace(self.search.settings, rel_gap=0.5, abs_gap=FLAT)
        with suppress(Empty):
            inner = Search(
                Problem(face, objective, Forms.none(face.size)), Ranges(face, self.search.subsolvers), settings
            )
            estimator = Secants(
                replace(convex, hessian=hessian, squares=squares, linear=linear, constant=-enough), concave
            )
            inner.attempt(lambda: self.tree(inner, estimator))
            return inner
        return None

    def _curves_up(self, face: Polyhedron) -> bool:
        """Otherwise, try the flattest direction from the point where the objective falls along it fastest."""
        search, inner = self.search, self._least(face, 0.0, 0.0, 0.0)
        if inner is None or inner.bound > FLAT:
            return True
        if inner.x is not None:
            direction, base = inner.x[:-1], search.problem.base
            paths.leave_along(search, paths.inside(search)[:-1], direction)
            slopes = base.gradient(direction) - base.gradient(0 * direction)
            found = search.ranges.lowest(
                np.where(abs(slopes) > 1e-9 * abs(base.gradient(direction)).max(), slopes, 0.0)
            )
            for length in (0.0,) if found.optimal else (1.0, 1e3, 1e6):
                paths.leave_along(search, found.x + length * found.direction if length else found.x, direction)
        return False

    def _is_worse(self, face: Polyhedron, t: float) -> bool:
        """t·linear is least at one of the two ends of t's range."""
        enough = max(self.search.value - self.estimator.convex.constant, 0.0) * t * t
        found = (self._least(face, t, weight, enough) for weight in (0.0, t))
        return all(inner is None or inner.bound > 0 for inner in found)

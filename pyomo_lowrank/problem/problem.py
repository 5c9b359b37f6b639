"""A model as arrays: minimise base(x) + outer(forms(x)) over a polyhedron."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyomo_lowrank.calculus import graph
from pyomo_lowrank.calculus.elementary import Number
from pyomo_lowrank.calculus.graph import Node
from pyomo_lowrank.problem import matrices
from pyomo_lowrank.problem.polyhedron import Forms, Polyhedron, point
from pyomo_lowrank.problem.quadratic import Quadratic

NEGLIGIBLE = 1e-9
"""A member of an exclusive group counts as zero up to this size."""


class Restriction(NamedTuple):
    """low ≤ node ≤ high, for a nonlinear function of the forms."""

    node: Node
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Problem:
    region: Polyhedron
    base: Quadratic
    forms: Forms
    outer: Node = field(default_factory=lambda: graph.constant(0))
    integers: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    exclusive: tuple[Forms, ...] = ()
    """Groups of forms of which at most one may be nonzero: complementarity pairs and SOS1 sets."""
    restrictions: tuple[Restriction, ...] = ()
    """The bounds of variables that stand for nonlinear expressions."""
    poles: tuple[Node, ...] = ()
    """Nonnegative functions of the forms that may reach zero, where the problem is not defined."""
    floor: float = -math.inf
    """The objective is raised to this value: the lower bound of t in min t, t ≥ f(x)."""
    level: np.ndarray | None = None
    """The coefficients of the form that the user declared as the level, or as its numerator."""
    steps: np.ndarray | float = 1.0
    """A modest move of each variable: one unit, scaled or the user's, whichever is smaller."""

    @property
    def is_discrete(self) -> bool:
        return bool(len(self.integers) or self.exclusive)

    @property
    def graphs(self) -> list[Node]:
        return [self.outer, *(restriction.node for restriction in self.restrictions), *self.poles]

    def rewritten(self, change: Callable[[Node], Node]) -> Problem:
        return replace(
            self,
            outer=change(self.outer),
            restrictions=tuple(r._replace(node=change(r.node)) for r in self.restrictions),
            poles=tuple(map(change, self.poles)),
        )

    def with_objective(self, node: Node) -> Problem:
        """The same region, with this function of the forms to minimise."""
        return replace(self, base=Quadratic.affine(np.zeros(self.region.size)), outer=node, floor=-math.inf, level=None)

    def value(self, x: np.ndarray) -> float:
        """The objective, or NaN where it is not defined."""
        if self.outer.is_constant and not self.poles:
            return max(self.base(x) + self.outer.data[0], self.floor)
        y = self.forms.at(point(x)) if self.poles else self.forms(x)
        if any(graph.vanishes(pole, y) for pole in self.poles):
            return math.nan
        value = self.base(x) + float(graph.evaluate(self.outer, y))
        return max(value, self.floor) if math.isfinite(value) else math.nan

    def gradient(self, x: np.ndarray) -> np.ndarray:
        if self.outer.is_constant:
            return self.base.gradient(x)
        return self.base.gradient(x) + self.forms.transposed @ graph.gradient(self.outer, self.forms(x))

    def along(self, generators: Sequence[np.ndarray]) -> Callable[[Sequence[Number]], Number]:
        """The objective at Σ weightᵢ·generatorᵢ, as a function of weights that make it a point."""
        images = np.array([self.forms.at(g) for g in generators]).T
        places = [(i, j) for i in range(len(generators)) for j in range(i + 1)]
        if self.base.is_affine:
            slopes = [Forms.of(np.append(self.base.linear, self.base.constant)).at(g)[0] for g in generators]
        else:
            slopes = [self.base.pairing(generators[i], generators[j]) * (1 + (i != j)) for i, j in places]

        def objective(weights: Sequence[Number]) -> Number:
            terms = weights if self.base.is_affine else [weights[i] * weights[j] for i, j in places]
            values = {k: _dot(images[k], weights) for k in self.outer.variables}
            return _dot(slopes, terms) + graph.evaluate(self.outer, values)

        return objective

    def settle(self, x: np.ndarray) -> np.ndarray:
        """The point with whole integers, and with zero for each variable that is a negligible member of a group."""
        x = self.region.settle(x)
        x[self.integers] = x[self.integers].round()
        for group in self.exclusive:
            members, columns, _ = matrices.entries(group.matrix)
            alone = (np.bincount(members, minlength=len(group)) == 1) & (group.offset == 0)
            columns = columns[(alone & (abs(group(x)) <= NEGLIGIBLE))[members]]
            x[columns] = np.clip(0.0, self.region.low[columns], self.region.high[columns])
        return x

    def admits(self, x: np.ndarray) -> bool:
        """Whether a point of the region keeps the exclusive groups and the restrictions."""
        if any(np.sort(abs(group(x)))[-2] > NEGLIGIBLE for group in self.exclusive):
            return False
        return not self.restrictions or self.excess(x) <= 1e-8

    def excess(self, x: np.ndarray) -> float:
        """How far the point is outside the restrictions, relative to their limits."""
        y = self.forms(x)
        values = [(float(graph.evaluate(node, y)), low, high) for node, low, high in self.restrictions]
        sides = [(sign * (v - side), side) for v, low, high in values for sign, side in ((-1, low), (1, high))]
        return float(np.max([gap / (abs(side) or 1.0) for gap, side in sides if math.isfinite(side)], initial=0.0))

    def variation(self, x: np.ndarray, steps: np.ndarray) -> float:
        """About how much the objective moves when single variables move by these steps: its local scale.

        Where some parts move it far less than others, as beside a large penalty, the small ones count.
        """
        changes = abs(self.base.gradient(x)) * steps
        if not self.base.is_affine:
            changes += abs(self.base(x + steps) + self.base(x - steps) - 2 * self.base(x)) / len(x)
        if not self.outer.is_constant:
            forms, columns, sizes = self._entries
            moves = sizes * steps[columns]
            most = matrices.largest_by(forms, moves, len(self.forms))
            np.minimum.at(fewest := most.copy(), forms, np.where(moves > 0, moves, np.inf))
            both = [most, fewest] if (fewest < 0.01 * most).any() else [most]
            changes = np.append(changes, [self._outer_change(self.forms(x), own) for own in both])
        largest = float(changes.max())
        least = float(changes[changes > 1e-15 * largest].min(initial=largest))
        return min(largest, max(1e3 * least, 1e-5 * largest))

    @cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return matrices.entries(self.forms.magnitudes)

    def _outer_change(self, y: np.ndarray, moves: np.ndarray) -> float:
        shifts = np.column_stack([np.diag(moves), moves]) if len(y) <= 100 else moves[:, None]
        values = graph.evaluate(self.outer, y[:, None] + np.hstack([np.zeros((len(y), 1)), shifts, -shifts]))
        # Of the two sides the calmer one counts, as the other may be near a pole.
        changes = np.fmin(*np.split(abs(values[1:] - values[0]), 2))
        return float(changes[np.isfinite(changes)].max(initial=0.0))

    @cached_property
    def whole(self) -> tuple[Forms, Node]:
        """The objective as one function of forms, the base included."""
        return self.unrolled(most_products=3)

    def unrolled(self, most_products: int) -> tuple[Forms, Node]:
        """`whole`, with a base of up to so many products as it was written, and a longer one as squares."""
        base, first = self.base, len(self.forms)
        left, right = base.products()
        if len(left) <= most_products:
            pairs = [(1.0, first + k, first + len(left) + k) for k in range(len(left))]
            parts, linear, constant = [left, right], base.linear, base.constant
        else:
            squares = base.squares
            signs = [1.0] * len(squares.convex) + [-1.0] * len(squares.concave)
            pairs = [(sign, first + k, first + k) for k, sign in enumerate(signs)]
            parts, linear, constant = [squares.convex, squares.concave], squares.linear, squares.constant
        forms = Forms.join([self.forms, *parts, Forms.linear(linear[None])])
        named = _first_multiples(forms, first)
        terms = [(sign, graph.product([named[i], named[j]])) for sign, i, j in pairs]
        terms += [(1.0, self.outer), (float(linear.any()), graph.variable(len(forms) - 1))]
        return forms, graph.total(terms, constant)


def _first_multiples(forms: Forms, first: int) -> dict[int, Node]:
    """From `first` on, each form as a multiple of the earliest one that it is a multiple of."""
    rows, columns, values = matrices.entries(forms.homogeneous().matrix)
    ends = np.searchsorted(rows, np.arange(len(forms) + 1))
    earliest: dict[tuple[bytes, bytes], tuple[float, int]] = {}
    named = {}
    for index, (start, end) in enumerate(pairwise(ends)):
        lead = values[start] if end > start else 1.0
        size, known = earliest.setdefault(
            (columns[start:end].tobytes(), (values[start:end] / lead).tobytes()), (lead, index)
        )
        if index >= first:
            named[index] = graph.times(lead / size, graph.variable(known))
    return named


def _dot(coefficients: Sequence[float] | np.ndarray, weights: Sequence[Number]) -> Number:
    terms = [weight * float(c) for c, weight in zip(coefficients, weights, strict=True) if c]
    return sum(terms[1:], terms[0]) if terms else np.float64(0.0)

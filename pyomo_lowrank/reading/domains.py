"""Where the objective is defined, and the nonlinear rows that are linear there.

The problem is the one over the points at which every expression of the model has a value. Afterwards each denominator
and each argument of a root or logarithm is nonnegative on the region, and those that may reach zero are its poles.
A region on which a denominator changes sign is cut in two.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from pyomo_lowrank.calculus import graph
from pyomo_lowrank.calculus.graph import Node
from pyomo_lowrank.calculus.intervals import Interval
from pyomo_lowrank.methods.ranges import Empty, Ranges
from pyomo_lowrank.problem.polyhedron import Forms
from pyomo_lowrank.problem.problem import Problem
from pyomo_lowrank.problem.recognise import as_ratio
from pyomo_lowrank.reading.functions import Condition, Kind
from pyomo_lowrank.reading.model import Divided, Nonlinear, Orthogonal, Pending
from pyomo_lowrank.reading.refusals import GENERAL_SOLVER, brief, refusal
from pyomo_lowrank.subsolvers.routes import Subsolvers

MOST_CUTS = 6
"""How many denominators may change sign. Each doubles the number of pieces."""
KEEP_SIGN = "Add constraints that keep it on one side of zero."
Least = Callable[[Problem], tuple[float, float]]
"""A lower bound of a problem, and the best value found."""


def pieces(problem: Problem, pending: Pending, subsolvers: Subsolvers, least: Least) -> list[tuple[Problem, Ranges]]:
    """The problems that together make up the given one. Those found empty are left out."""
    done, stack = [], [Domain(problem, pending, subsolvers, least)]
    while stack:
        domain = stack.pop()
        try:
            domain.settle()
            done.append((domain.problem, domain.ranges))
        except SignChange as change:
            stack += [domain.half(change.form, sign) for sign in (-1.0, 1.0)]
        except Empty:
            continue
    return done


class SignChange(Exception):
    def __init__(self, form: Forms) -> None:
        self.form = form


class Domain:
    def __init__(self, problem: Problem, pending: Pending, subsolvers: Subsolvers, least: Least) -> None:
        self.given, self.pending, self.subsolvers, self.least = problem, pending, subsolvers, least
        self.cuts = 0

    def half(self, form: Forms, sign: float) -> Domain:
        half = copy.copy(self)
        half.given = replace(
            self.given, region=self.given.region.restricted(form.scaled(np.array([sign])), 0.0, np.inf)
        )
        half.cuts += 1
        return half

    def settle(self) -> None:
        self.problem, self.ranges = self.given, Ranges(self.given.region, self.subsolvers)
        self.changes: list[Callable[[Node], Node]] = []
        self.settled: set[tuple[Node, Kind]] = set()
        for orthogonal in self.pending.orthogonal:
            self._check_orthogonal(orthogonal)
        for divided in self.pending.divided:
            self._check_division(divided)
        for condition in self.pending.conditions:
            self._require(condition)
        for nonlinear in self.pending.nonlinear:
            self._restrict(nonlinear)
        if self.problem.region is not self.given.region or self.changes:
            for pole in self.problem.poles:
                self._check_room(pole)

    # Graphs from the reader are in terms of the forms as written. `_current` brings one up to date.

    def _current(self, node: Node) -> Node:
        for change in self.changes:
            node = change(node)
        return node

    def _change(self, change: Callable[[Node], Node]) -> None:
        self.changes.append(change)
        self.problem = self.problem.rewritten(change)

    def _add_row(self, vector: np.ndarray, low: float = 0.0) -> None:
        self.problem = replace(self.problem, region=self.problem.region.restricted(Forms.of(vector), low, np.inf))
        self.ranges = Ranges(self.problem.region, self.subsolvers)

    def _vector(self, node: Node) -> np.ndarray:
        ratio = as_ratio(node, self.problem.forms)
        assert ratio is not None
        return ratio.top

    def _sign(self, vector: np.ndarray) -> float:
        """+1 if the form is nonnegative on the region, −1 if nonpositive, else 0."""
        low, high = self.ranges.loose(Forms.of(vector))
        if low[0] >= 0 or high[0] <= 0:
            return 1.0 if low[0] >= 0 else -1.0
        return next((sign for sign in (1.0, -1.0) if self.ranges.least(sign * vector) >= 0), 0.0)

    def _reaches_zero(self, vector: np.ndarray) -> bool:
        return self.ranges.loose(Forms.of(vector))[0][0] <= 1e-9 * abs(vector[-1]) and self.ranges.least(vector) <= 0

    def _range(self, node: Node) -> str:
        both = [graph.times(sign, node) for sign in (1.0, -1.0)]
        if node.is_affine:
            low, high = (self.ranges.least(self._vector(side)) for side in both)
        else:
            low, high = (self.least(self.problem.with_objective(side))[0] for side in both)
        return f"[{low + 0.0:.6g}, {0 - high:.6g}]"

    def _check_division(self, divided: Divided) -> None:
        """This comes before the condition that the denominator is not zero, which would drop the points in doubt."""
        denominator, _, needed = divided.division
        for condition in denominator.conditions:
            self._require(condition)
        node = self._current(divided.denominator)
        signs = [needed] if needed else [1.0, -1.0]
        if not node.is_affine:
            if any(self._lowest(graph.times(sign, node)) > 0 for sign in signs):
                return
        else:
            sign = self._sign(vector := self._vector(node))
            if sign in signs and not self._reaches_zero(sign * vector):
                return
            if (sign in signs or not needed) and not self._may_hold_at_zero(vector, divided):
                return
        cause = f"multiplies a variable by {brief(denominator.body)}, whose range is {self._range(node)}"
        side = {1.0: "above", -1.0: "below"}.get(needed, "away from")
        advice = f"Keep that factor {side} zero. Or: {GENERAL_SOLVER}"
        raise refusal(denominator.component, f"{cause}, so it does not define a ratio", advice)

    def _may_hold_at_zero(self, denominator: np.ndarray, divided: Divided) -> bool:
        region, row = self.problem.region.restricted(Forms.of(denominator), 0.0, 0.0), divided.division.numerator
        if divided.numerator is not None:
            region = region.restricted(Forms.of(self._vector(self._current(divided.numerator))), row.low, row.high)
        try:
            Ranges(region, self.subsolvers).inside()
        except Empty:
            return False
        return True

    def _check_orthogonal(self, orthogonal: Orthogonal) -> None:
        signs = {self._sign(self._vector(a)) * self._sign(self._vector(b)) for a, b in orthogonal.products}
        if signs != {1.0} and not (signs == {-1.0} and orthogonal.row.low == orthogonal.row.high):
            raise refusal(orthogonal.row.component, "is nonlinear, and is no complementarity of nonnegative forms")

    def _require(self, condition: Condition) -> None:
        self.condition, written, kind = condition, condition.node, condition.kind
        if (written, kind) in self.settled:
            return
        self.settled.add((written, kind))
        if kind == "nonzero":
            for base, exponent in graph.factors(graph.multiple(written)[1]):
                if exponent > 0:
                    self._nonzero(base.args[0] if base.op == "abs" and base.args[0].is_affine else base)
        elif kind == "base":
            if not self._lowest(node := self._current(written)) > 0:
                cause = "has a variable exponent over a base that is not above zero"
                raise self._outside(cause, node, "Keep the base above zero, or write it as exp(exponent*log(base)).")
        else:
            self._nonnegative(written, kind == "positive")

    def _nonzero(self, written: Node) -> None:
        node = graph.multiple(self._current(written))[1] if written.is_affine else self._current(written)
        if node.is_affine:
            if not (sign := self._sign(vector := self._vector(node))):
                self._cut(vector, self._current(written))
            self._orient(node, sign)
            self._note_pole(graph.multiple(self._current(written))[1] if node.op == "var" else graph.times(sign, node))
            return
        for sign in (1.0, -1.0):
            if (low := self._lowest(graph.times(sign, node))) >= 0:
                self._orient(node, sign)
                if low == 0:
                    self.problem = replace(self.problem, poles=(*self.problem.poles, graph.times(sign, node)))
                return
        raise self._outside("has a denominator that changes sign", node)

    def _cut(self, vector: np.ndarray, node: Node) -> None:
        """Only the objective's denominators cut the region; a ratio constraint needs a proved sign."""
        constraints = (row.component for _, row in self.pending.nonlinear if not row.is_bound)
        if self.cuts < MOST_CUTS and not any(component is self.condition.component for component in constraints):
            raise SignChange(Forms.of(vector))
        raise self._outside("has a denominator that changes sign", node)

    def _orient(self, node: Node, sign: float) -> None:
        """Make a nonpositive denominator a nonnegative one."""
        if sign > 0:
            return
        minus = graph.times(-1, node)
        if node.op == "var":
            signs = np.where(np.arange(len(self.problem.forms)) == node.data, -1.0, 1.0)
            self.problem = replace(self.problem, forms=self.problem.forms.scaled(signs))
            self._change(lambda root: graph.substitute(root, {node: minus}))
            return

        def flip(old: Node, args: list[Node]) -> Node:
            if old.op == "pow" and old.data < 0 and old.args[0] is node:
                return graph.times((-1.0) ** old.data, graph.power(minus, old.data))
            return graph.rebuild(old, args)

        self._change(lambda root: graph.rewrite(root, flip))

    def _note_pole(self, node: Node) -> None:
        """For an affine node that is nonnegative on the region and must be positive."""
        if node in self.problem.poles or not self._reaches_zero(vector := self._vector(node)):
            return
        if step := _least_positive_value(vector, self.problem):
            self._add_row(vector, step)
        else:
            self._check_room(node)
            self.problem = replace(self.problem, poles=(*self.problem.poles, node))

    def _check_room(self, pole: Node) -> None:
        """No point is left if a pole takes up the whole region."""
        if pole.is_affine and self.ranges.least(-self._vector(pole)) >= 0:
            raise Empty

    def _nonnegative(self, written: Node, strictly: bool) -> None:
        node = self._current(written)
        weight, core = graph.multiple(node)
        if core.op == "var":
            self._orient(core, weight)
            node = core
        if (ratio := as_ratio(node, self.problem.forms)) is None:
            if (low := self._lowest(node)) < 0:
                raise self._outside("takes a root, power or logarithm of something that can be negative", node)
        elif (low := float(self.ranges.loose(Forms.of(ratio.top))[0][0])) < 0 and self.ranges.least(ratio.top) < 0:
            self._add_row(ratio.top)
        if strictly and node.is_affine:
            self._note_pole(node)
        elif strictly and (self._reaches_zero(ratio.top) if ratio else low == 0):
            self.problem = replace(self.problem, poles=(*self.problem.poles, node))

    def _lowest(self, node: Node) -> float:
        """A lower bound that shows the sign of a nonlinear function, by the cheapest means that do."""
        forms = self.problem.forms[node.variables]
        for ranges in (self.ranges.loose, self.ranges.tight):
            box = dict(zip(node.variables, map(Interval, *ranges(forms)), strict=True))
            enclosure = graph.evaluate(node, box)
            is_last_try = ranges == self.ranges.tight or len(forms) > 4
            if enclosure.lo > 0 or enclosure.hi <= 0 or (enclosure.lo == 0 and is_last_try):
                return float(enclosure.lo)
        bound, value = self.least(problem := self.problem.with_objective(node))
        if bound == math.inf:
            raise Empty
        x = self.ranges.inside()
        scale = problem.variation(x, np.maximum(abs(x), problem.steps))
        return 0.0 if -1e-7 * scale < bound < 0 and value >= -1e-12 * scale else bound

    def _outside(self, cause: str, node: Node, advice: str = KEEP_SIGN) -> Exception:
        cause += f": in {brief(self.condition.expression)} its range is {self._range(node)}"
        return refusal(self.condition.component, cause, advice)

    def _restrict(self, nonlinear: Nonlinear) -> None:
        restriction, row = nonlinear
        node = self._current(restriction.node)
        weight, core = graph.multiple(node)
        one_sided = math.isinf(restriction.low if weight > 0 else restriction.high)
        parts = [graph.times(weight, arg) for arg in core.args] if core.op == "max" and one_sided else [node]
        for part in parts:
            if ratio := as_ratio(part, self.problem.forms):
                for sign, side in ((1.0, restriction.low), (-1.0, restriction.high)):
                    if math.isfinite(side):
                        excess = ratio.top - side * ratio.bottom
                        self._add_row(sign * np.where(abs(excess) > 1e-15 * abs(ratio.top), excess, 0.0))
            elif row.is_bound:
                restrictions = (*self.problem.restrictions, restriction._replace(node=part))
                self.problem = replace(self.problem, restrictions=restrictions)
            else:
                raise _nonlinear_row(row.component, row.sources)


def _nonlinear_row(component: Any, sources: list[Any]) -> Exception:
    through = f" once the nonlinear '{sources[0].name}' is put into it" if sources else ""
    kinds = "a ratio with a constant limit, a complementarity, or the definition of a continuous variable"
    return refusal(component, f"is nonlinear{through}, and is not {kinds}")


def _least_positive_value(vector: np.ndarray, problem: Problem) -> float:
    """For a form in integer variables alone, a positive value below which it takes no other; else 0."""
    columns = np.flatnonzero(vector[:-1])
    if not np.isin(columns, problem.integers).all():
        return 0.0
    numbers = vector[vector != 0]
    if (
        not vector[-1]
        and (np.where(numbers > 0, problem.region.low[columns], -problem.region.high[columns]) >= 0).all()
    ):
        return float(abs(numbers).min())
    shares = numbers / abs(numbers).min()
    fractions = [Fraction(share).limit_denominator(1000) for share in shares]
    exact = np.allclose([float(fraction) for fraction in fractions], shares, rtol=1e-14, atol=0.0)
    return float(abs(numbers).min()) / math.lcm(*(fraction.denominator for fraction in fractions)) if exact else 0.0

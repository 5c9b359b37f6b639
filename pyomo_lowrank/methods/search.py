"""The state of one search: the best point, the best limit, the bound, and the verdict that they add up to.

Methods only propose. A point counts once its feasibility and value are recomputed here, and a limit once it has been
derived along a feasible path.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from pyomo_lowrank.calculus.elementary import Number, raise_to
from pyomo_lowrank.calculus.minimise import expand
from pyomo_lowrank.calculus.series import Tail
from pyomo_lowrank.methods.ranges import Ranges, Undecided
from pyomo_lowrank.problem.polyhedron import point, ray
from pyomo_lowrank.problem.problem import Problem

Verdict = Literal["optimal", "infeasible", "unbounded", "not_attained", "unproved"]


@dataclass(frozen=True)
class Settings:
    """The options that methods read."""

    rel_gap: float = 1e-6
    abs_gap: float | None = None
    split: str = "blend"
    alpha: float | None = None
    three_way: bool = False
    skip: bool = True
    jump: bool = True
    underestimator: str = "auto"
    branching: str = "largest_error"


class Limit(NamedTuple):
    """A value that the objective approaches, a point near it, and the ray if the way there is endless."""

    value: float
    x: np.ndarray
    direction: np.ndarray | None
    generators: Sequence[np.ndarray]
    """What the path is made of."""


class Settled(Exception):
    """Nothing is left to search for: the objective is unbounded, or has reached a known bound."""


@dataclass
class Outcome:
    verdict: Verdict
    bound: float
    value: float = math.inf
    x: np.ndarray | None = None
    direction: np.ndarray | None = None
    reason: str = ""
    structure: str = ""
    method: str = ""


@dataclass
class Search:
    problem: Problem
    ranges: Ranges
    settings: Settings
    x: np.ndarray | None = None
    value: float = math.inf
    limit: Limit | None = None
    floor: float = -math.inf
    """A bound that holds whatever the running method does."""
    running_bound: Callable[[], float] = field(default=lambda: -math.inf)
    """The running method's bound, on all of the region."""
    _tolerance: float | None = None
    _is_running: bool = False

    def __post_init__(self) -> None:
        self.subsolvers, self.budget = self.ranges.subsolvers, self.ranges.subsolvers.budget
        self.floor = max(self.floor, self.problem.floor)

    @property
    def best(self) -> float:
        return min(self.value, self.limit.value) if self.limit else self.value

    @property
    def bound(self) -> float:
        return min(max(self.floor, self.running_bound()), self.best)

    @property
    def tolerance(self) -> float:
        """How far below the best value a bound may be."""
        if self._tolerance is None:
            self._tolerance = self.tolerance_at(self.best, self.x)
        return self._tolerance

    def tolerance_at(self, value: float, x: np.ndarray | None) -> float:
        """Without an `abs_gap`, the objective's local scale decides, and matters only for a value near zero."""
        if not math.isfinite(value) or x is None:
            return 0.0
        relative = self.settings.rel_gap * abs(value)
        if self.settings.abs_gap is not None:
            return max(relative, self.settings.abs_gap, 1e-13 * abs(value))
        if relative >= 1e-9 * self._local_scale(x):
            return relative
        scale = self._scale(x, value)
        if abs(value) <= 1e-9 * scale:
            return 1e-8 * scale
        return max(relative, 1e-9 * min(self.problem.variation(x, 0.1 * abs(x)), scale))

    def _scale(self, x: np.ndarray, value: float) -> float:
        """The local scale, which beside a pole is huge, held to how much the objective differs at a typical point."""
        scale = self._local_scale(x)
        if not self.ranges.points or self.problem.outer.is_constant:
            return scale
        typical = self.ranges.inside()
        spread = max(self._local_scale(typical), abs(self.problem.value(typical) - value))
        return min(scale, spread) if spread > 0 else scale

    def _local_scale(self, x: np.ndarray) -> float:
        """How much the objective changes when a variable moves by a tenth of its value, or of a step if it is zero."""
        problem = self.problem
        steps = 0.1 * np.where(abs(x) > 1e-5 * problem.steps, abs(x), problem.steps)
        steps = np.minimum(steps, np.maximum(problem.region.high - problem.region.low, 0.0))
        steps[problem.integers] = np.minimum(steps[problem.integers], 1.0)
        return problem.variation(x, steps)

    @property
    def cutoff(self) -> float:
        """A part of the region with this bound needs no search: it can neither improve nor attain the best limit."""
        slack = 0.9 * self.tolerance
        return min(self.value - slack, self.limit.value + slack) if self.limit else self.value - slack

    def goal(self, reached: float) -> float:
        """The bound that settles a part of the region in which this value is reached or approached."""
        return min(self.cutoff, reached - 0.9 * self.tolerance)

    def slack(self, values: np.ndarray) -> np.ndarray:
        """How exactly a one-dimensional minimum with these values is worth knowing."""
        own = 0.05 * self.settings.rel_gap * abs(np.where(np.isfinite(values), values, 0.0))
        return np.where(abs(values - self.best) <= 1e3 * self.tolerance, 0.05 * self.tolerance, own)

    def checked(self, x: np.ndarray) -> tuple[np.ndarray, float]:
        """The point with its rounding errors removed, and its value, which is NaN unless it is feasible."""
        problem = self.problem
        x = problem.settle(x)
        return x, problem.value(x) if problem.region.contains(x) and problem.admits(x) else math.nan

    def offer(self, x: np.ndarray) -> float:
        """Keep the point if it is the best so far. Returns its value, or +∞ if it does not count."""
        x, value = self.checked(x)
        if value < self.value:
            self.x, self.value, self._tolerance = x, value, None
            if (
                self._is_running
                and self.floor > -math.inf
                and value - 0.9 * self.tolerance <= self.floor
                and value <= self.best
            ):
                raise Settled
        return math.inf if math.isnan(value) else value

    def offer_tie(self, x: np.ndarray) -> None:
        """Keep a point that attains the limit, even if one far along the way there has come nearer by rounding."""
        x, value = self.checked(x)
        trial = replace(self, x=x, value=value, _tolerance=None)
        if not math.isnan(value) and trial.outcome().verdict == "optimal":
            self.x, self.value, self._tolerance = x, value, None

    def inward(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """Feasible points ever farther from x, by no more than rounding, toward the inside of the region."""
        for share in 10.0 ** np.arange(-16, -9) if self.ranges.points else ():
            moved = x + share * (self.ranges.inside() - x)
            moved[self.problem.integers] = x[self.problem.integers]
            if self.problem.region.contains(moved):
                yield moved

    def offer_limit(self, limit: Limit) -> None:
        if self.limit is None or limit.value < self.limit.value:
            self.limit, self._tolerance = limit, None
        if limit.value == -math.inf and self._is_running:
            raise Settled

    def raise_floor(self, bound: float) -> None:
        self.floor = max(self.floor, bound)

    def attempt(self, method: Callable[[], float]) -> str:
        """Run a method, and keep the bound that it got to however it ends. Returns why it gave up, if it did."""
        self._is_running = True
        try:
            self.raise_floor(method())
            self.running_bound = lambda: -math.inf
        except Settled:
            self.running_bound = lambda: -math.inf
        except Undecided as error:
            return str(error)
        finally:
            self._is_running = False
            self.floor, self.running_bound = max(self.floor, self.running_bound()), lambda: -math.inf
        return ""

    def outcome(self) -> Outcome:
        bound, limit = self.bound, self.limit
        if self.best == math.inf:
            return Outcome("infeasible" if bound == math.inf else "unproved", bound)
        if limit and limit.value == -math.inf:
            return Outcome("unbounded", -math.inf, self.problem.value(limit.x), limit.x, limit.direction)
        proved = bound >= self.best - self.tolerance
        if limit is None or self._attains(limit):
            return Outcome("optimal" if proved else "unproved", bound, self.value, self.x)
        x = min((x for x in (limit.x, self.x) if x is not None), key=self.problem.value)
        verdict: Verdict = "not_attained" if proved else "unproved"
        return Outcome(verdict, limit.value if proved else bound, self.problem.value(x), x, limit.direction)

    def _attains(self, limit: Limit) -> bool:
        """Whether the best point has the limit's value, up to rounding, and is not merely far along a way to it."""
        if self.x is None:
            return False
        noise = min(1e-12 * abs(limit.value) + 1e-11 * self._scale(self.x, self.value), 0.05 * self.tolerance)
        if abs(self.value - limit.value) > noise:
            return self.value < limit.value
        ends = [limit.generators[-1]] if limit.direction is None else [ray(limit.direction), ray(self.x)]
        return not any(_slides(self.problem, self.x, end, limit.value, noise) for end in ends)


def _slides(problem: Problem, x: np.ndarray, end: np.ndarray, limit: float, noise: float) -> bool:
    """Whether from x to this pole or in this direction the objective never rises, and stays above the same limit."""
    if not end[-1] and not problem.region.recedes(end[:-1]):
        return False
    objective = problem.along([point(x), end])

    def along(s: Number) -> Number:
        return objective([s, 1.0 - s] if end[-1] else [1.0, raise_to(s, -1.0) - 1.0])

    values = along(s := 2.0 ** -np.arange(0, 40, 0.25)) + 0 * s
    if np.max(values) - values[0] > 1e-14 * abs(limit) + 1e-6 * noise:
        return False
    series = expand(along, Tail(1e3))
    return series is not None and abs(series.limit() - limit) <= noise and (series - series.limit()).ends_positive

"""The log that `tee=True` shows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TextIO

from pyomo_lowrank._version import __version__
from pyomo_lowrank.methods.search import Outcome
from pyomo_lowrank.reading.model import Reading
from pyomo_lowrank.subsolvers.budget import Budget

HEADER = f"{'subproblems':>12} {'incumbent':>16} {'bound':>16} {'gap':>9} {'time':>8}"


class Log:
    def __init__(self, streams: Sequence[TextIO], reading: Reading, budget: Budget) -> None:
        self.streams, self.sign, self.budget = streams, reading.sign, budget
        self.lines: list[str] = []
        sizes = counted(len(reading.variables), "variable"), counted(reading.constraint_count, "constraint")
        self.write(f"ols {__version__}: {', '.join(sizes)}")

    def write(self, line: str) -> None:
        self.lines.append(line)
        for stream in self.streams:
            stream.write(line + "\n")
            stream.flush()

    def plan(self, structure: str, method: str) -> None:
        self.write(f"structure: {structure}")
        self.write(f"method: {method}")
        self.write(HEADER)

    def row(self, outcome: Outcome) -> None:
        value, bound = outcome.value, outcome.bound
        gap = (value - bound) / (max(abs(value), abs(bound)) or 1.0) if math.isfinite(value - bound) else math.inf
        numbers = f"{self.sign * value + 0.0:16.9g} {self.sign * bound + 0.0:16.9g} {gap:9.2g}"
        self.write(f"{self.budget.subproblems:12d} {numbers} {self.budget.elapsed:7.2f}s")

    def close(self, outcome: Outcome) -> None:
        self.row(outcome)
        retried = f", {self.budget.retries} tried again another way" * bool(self.budget.retries)
        work = f"{counted(self.budget.subproblems, 'subproblem')}{retried}, {self.budget.elapsed:.2f} s"
        self.write(f"{summary(outcome, self.sign)} ({work})")


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def summary(outcome: Outcome, sign: float) -> str:
    match outcome.verdict:
        case "optimal":
            return f"optimal: objective {sign * outcome.value + 0.0:.10g}"
        case "not_attained":
            return f"not_attained: the objective approaches {sign * outcome.bound + 0.0:.10g}, but no point reaches it"
        case "unproved":
            return f"unproved: {outcome.reason}"
        case "infeasible":
            return "infeasible: no point satisfies the constraints and gives the objective a value"
    return f"unbounded: the objective has no limit {'near a pole' if outcome.direction is None else 'along a ray'}"

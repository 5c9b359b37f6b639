"""The clock and the counters of one solve."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal

Cause = Literal["time limit", "node limit", "interrupt"]


class Stop(Exception):
    """A limit was reached. Methods let it pass; the best point and the bound survive in the search."""

    def __init__(self, cause: Cause) -> None:
        self.cause = cause


@dataclass
class Budget:
    seconds: float = math.inf
    node_limit: float = math.inf
    start: float = field(default_factory=time.perf_counter)
    subproblems: int = 0
    retries: int = 0
    failures: int = 0
    nodes: int = 0
    interrupted: bool = False
    report: Callable[[], None] | None = None
    """Called about once a second."""
    next_report: float = 1.0

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.start

    @property
    def remaining(self) -> float:
        return self.seconds - self.elapsed

    @property
    def is_spent(self) -> bool:
        return self.interrupted or self.remaining <= 0 or self.nodes >= self.node_limit

    def check(self, nodes: bool = False) -> None:
        elapsed = self.elapsed
        if self.interrupted:
            raise Stop("interrupt")
        if elapsed >= self.seconds:
            raise Stop("time limit")
        if nodes and self.nodes >= self.node_limit:
            raise Stop("node limit")
        if elapsed >= self.next_report and self.report:
            self.next_report = elapsed + 1.0
            self.report()

    @contextmanager
    def at_most(self, nodes: float) -> Iterator[None]:
        """Leave the block quietly after so many more nodes."""
        limit, self.node_limit = self.node_limit, min(self.node_limit, self.nodes + nodes)
        try:
            yield
        except Stop as stop:
            if stop.cause != "node limit" or self.node_limit == limit:
                raise
        finally:
            self.node_limit = limit

    def count_node(self, count: int = 1) -> None:
        self.check()
        if self.nodes + count > self.node_limit:
            raise Stop("node limit")
        self.nodes += count

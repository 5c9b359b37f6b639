"""The objective φ(θ, ξ)."""

from typing import Any

from pyomo.common.enums import minimize
from pyomo.core.base.objective import IndexedObjective, ScalarObjective

from pyomo_lowrank.components import checks
from pyomo_lowrank.components.base import Assembly, DeclaredObjective
from pyomo_lowrank.components.parts import Parts


class RankTwoObjective(DeclaredObjective):
    """The objective `phi(theta, xi)`.

    Args:
        phi: A function of two Pyomo expressions that returns a Pyomo expression.
        theta: An affine expression or a ratio of two, or a rule that returns one.
        xi: The level, given like `theta`.
        sense: `minimize` or `maximize`.
    """

    def __init__(
        self,
        *indexes: Any,
        phi: Any,
        theta: Any,
        xi: Any,
        sense: Any = minimize,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        super().__init__(indexes, Parts(phi=phi, theta=theta, xi=xi, sense=sense), name, doc)

    @staticmethod
    def _forms() -> tuple[type, type]:
        return ScalarRankTwoObjective, IndexedRankTwoObjective

    @staticmethod
    def _assemble(parts: dict[str, Any]) -> Assembly:
        theta = checks.affine_or_ratio("theta", parts["theta"])
        xi = checks.affine_or_ratio("xi", parts["xi"])
        return Assembly(checks.apply_phi(parts["phi"], theta=theta, xi=xi), level=xi, theta=theta)


class ScalarRankTwoObjective(RankTwoObjective, ScalarObjective):
    """A `RankTwoObjective` without an index."""


class IndexedRankTwoObjective(RankTwoObjective, IndexedObjective):
    """A `RankTwoObjective` with one member for each index."""

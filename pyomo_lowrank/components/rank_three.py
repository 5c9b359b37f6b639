"""The objective base + factor·φ(level)."""

from typing import Any

from pyomo.common.enums import minimize
from pyomo.core.base.objective import IndexedObjective, ScalarObjective

from pyomo_lowrank.components import checks
from pyomo_lowrank.components.base import Assembly, DeclaredObjective
from pyomo_lowrank.components.curvature import is_plainly_nonconvex
from pyomo_lowrank.components.parts import PartError, Parts


class RankThreeObjective(DeclaredObjective):
    """The objective `base + factor * phi(level)`.

    Args:
        base: An affine or quadratic expression, or a rule that returns one. A quadratic must be convex to be
            minimised, and concave to be maximised.
        factor: An affine expression, or a rule that returns one.
        level: Given like `factor`.
        phi: A function of one Pyomo expression that returns a Pyomo expression.
        sense: `minimize` or `maximize`.
    """

    def __init__(
        self,
        *indexes: Any,
        base: Any = 0,
        factor: Any,
        level: Any,
        phi: Any,
        sense: Any = minimize,
        name: str | None = None,
        doc: str | None = None,
    ) -> None:
        super().__init__(indexes, Parts(base=base, factor=factor, level=level, phi=phi, sense=sense), name, doc)

    @staticmethod
    def _forms() -> tuple[type, type]:
        return ScalarRankThreeObjective, IndexedRankThreeObjective

    @staticmethod
    def _assemble(parts: dict[str, Any]) -> Assembly:
        base = checks.quadratic("base", parts["base"])
        _check_curvature(base, parts["sense"])
        factor = checks.affine("factor", parts["factor"])
        level = checks.affine("level", parts["level"])
        return Assembly(base + factor * checks.apply_phi(parts["phi"], level=level), level=level)


class ScalarRankThreeObjective(RankThreeObjective, ScalarObjective):
    """A `RankThreeObjective` without an index."""


class IndexedRankThreeObjective(RankThreeObjective, IndexedObjective):
    """A `RankThreeObjective` with one member for each index."""


def _check_curvature(base: Any, sense: Any) -> None:
    if is_plainly_nonconvex(base, sign=int(sense)):
        needed = "convex, as minimising needs" if sense == minimize else "concave, as maximising needs"
        remedy = "Check its signs and `sense`; a general quadratic objective is a `MultiplicativeObjective`"
        raise PartError("base", f"is not {needed}: {checks.quote(base)}", remedy)

"""The transformations in Pyomo's factory. NumPy and the subsolvers are imported only when one is first applied."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pyomo.common.config import ConfigDict, ConfigValue, In
from pyomo.core.base.transformation import Transformation, TransformationFactory


def _triples(ranges: Iterable[Any]) -> list[tuple[Any, Any, Any]]:
    triples = list(ranges)
    if not all(isinstance(triple, tuple | list) and len(triple) == 3 for triple in triples):
        raise ValueError("expected a list of tuples (low, expression, high)")
    return [tuple(triple) for triple in triples]


def _relaxation_config(name: str, underestimators: list[str]) -> ConfigDict:
    config = ConfigDict(name)
    config.declare("underestimator", ConfigValue(underestimators[0], In(underestimators), "Which relaxation to write."))
    description = "Tuples (low, linear expression, high). They become constraints, and stand in for the LPs of a form."
    config.declare("ranges", ConfigValue([], _triples, description))
    return config


def _configured(declared: ConfigDict, keywords: dict[str, Any]) -> ConfigDict:
    return declared({**keywords.pop("options", {}), **keywords})


@TransformationFactory.register("lowrank.charnes_cooper", doc="Make a ratio in the objective linear")
class CharnesCooper(Transformation):
    """An equivalent model in the block `charnes_cooper`: an LP for one ratio, and for two, one with θ linear."""

    CONFIG = ConfigDict("lowrank.charnes_cooper")
    CONFIG.declare("denominator", ConfigValue(None, None, "The one to clear. By default θ's, or else the first."))

    def _apply_to(self, model: Any, **keywords: Any) -> None:
        from pyomo_lowrank.transformations import charnes_cooper

        charnes_cooper.rewrite(model, _configured(self.CONFIG, keywords).denominator)

    def propagate_solution(self, transformed: Any, original: Any = None) -> None:
        """Give the original variables the values that the solved model implies. After `apply_to` the two are one."""
        from pyomo_lowrank.transformations import charnes_cooper

        charnes_cooper.propagate(transformed, transformed if original is None else original)


@TransformationFactory.register("lowrank.mccormick", doc="Relax a quadratic objective to a linear one")
class McCormick(Transformation):
    """A linear relaxation of a sum of products, in the block `mccormick`."""

    CONFIG = _relaxation_config("lowrank.mccormick", ["envelope", "u1", "u2"])

    def _apply_to(self, model: Any, **keywords: Any) -> None:
        from pyomo_lowrank.transformations import mccormick

        config = _configured(self.CONFIG, keywords)
        mccormick.rewrite(model, config.underestimator, config.ranges)


@TransformationFactory.register("lowrank.dc_underestimator", doc="Relax a quadratic objective to a convex one")
class DcUnderestimator(Transformation):
    """A convex quadratic relaxation of a sum of products, in the block `dc_underestimator`."""

    CONFIG = _relaxation_config("lowrank.dc_underestimator", ["u0", "u3", "u4", "u5", "u6", "u7"])

    def _apply_to(self, model: Any, **keywords: Any) -> None:
        from pyomo_lowrank.transformations import dc_underestimator

        config = _configured(self.CONFIG, keywords)
        dc_underestimator.rewrite(model, config.underestimator, config.ranges)

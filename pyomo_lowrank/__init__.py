"""Global optimisation of low-rank nonconvex objectives over linear constraints, for Pyomo."""

from pyomo_lowrank._version import __version__
from pyomo_lowrank.components import MultiplicativeObjective, PowerRatioObjective, RankThreeObjective, RankTwoObjective
from pyomo_lowrank.curve import level_curve
from pyomo_lowrank.errors import LowRankError, UnsupportedModelError

__all__ = [
    "LowRankError",
    "MultiplicativeObjective",
    "PowerRatioObjective",
    "RankThreeObjective",
    "RankTwoObjective",
    "UnsupportedModelError",
    "__version__",
    "level_curve",
]
from pyomo_lowrank.solver import plugin as _plugin  # noqa
from pyomo_lowrank.transformations import plugin as _transformations  # noqa: F401

"""Objectives declared by their parts. Each holds an ordinary Pyomo expression, so any solver can read it."""

from pyomo_lowrank.components.multiplicative import MultiplicativeObjective
from pyomo_lowrank.components.power_ratio import PowerRatioObjective
from pyomo_lowrank.components.rank_three import RankThreeObjective
from pyomo_lowrank.components.rank_two import RankTwoObjective

__all__ = ["MultiplicativeObjective", "PowerRatioObjective", "RankThreeObjective", "RankTwoObjective"]

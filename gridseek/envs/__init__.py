"""Environments for reinforcement learning. Importing this registers "gridseek/Feeder-v0" with Gymnasium."""

from importlib.util import find_spec

from gridseek_common.errors import needs_extra

if not (find_spec("gymnasium") and find_spec("pettingzoo")):
    raise ImportError(f"gridseek.envs needs Gymnasium and PettingZoo; {needs_extra('rl')}")

import gymnasium

from gridseek.envs.parallel import parallel_env
from gridseek.envs.single import FeederEnv

__all__ = ["FeederEnv", "parallel_env"]

gymnasium.register("gridseek/Feeder-v0", "gridseek.envs:FeederEnv")

"""Which form of the kernels an agent process runs. Both forms give the same numbers.

Ten agents that all compile at once stall a run. So whoever starts them compiles first, with `precompile`, and
tells them to load numba's cache. An agent that is started by hand runs plain Python, and stays small.
"""

from collections.abc import Sequence

from der_agent.core import Agents
from gridseek_common.kernels import COMPILED, PLAIN, Engine, clip
from gridseek_common.links.settings import Hop, Link
from gridseek_common.messages import AgentConfig
from gridseek_common.scenario.control import CONTROLLERS
from gridseek_common.scenario.schema import Scenario

LARGE_HOST = 16  # agents in a process, from which it always compiles: plain Python would hold up every step
SHORT_RUN = 1000  # steps of a process's agents together, below which loading numba takes longer than it saves
MANY_PROCESSES = 32  # above this, a copy of numba in each would take gigabytes
_ANY_AGENT = {
    "paths": [Hop(name="", link=Link())],
    **dict.fromkeys(("sensitivities", "fleet_sensitivities"), bytes(16)),
    **dict.fromkeys(("seed", "index", "width", "start_s", "longest_age_s", "hold_s", "ramp_s"), 0),
    **dict.fromkeys(("fleet_size", "fleet_flexibility", "fleet_step"), 1),
}


def engine_for(configs: Sequence[AgentConfig], cached: bool) -> Engine:
    """The engine for one process's agents. `cached` says that it was told to load compiled kernels."""
    return COMPILED if cached or len(configs) >= LARGE_HOST else PLAIN


def gains_from_numba(controllers: Sequence[str], steps: int, processes: int) -> bool:
    """Whether an agent process should load compiled kernels.

    Args:
        controllers: The controller of each of its agents. A user's own reads plain data faster.
        steps: The length of the run, in steps of one second.
        processes: How many agent processes the run has on this machine.
    """
    if len(controllers) >= LARGE_HOST:
        return True
    bundled = all(name in CONTROLLERS for name in controllers)
    return bundled and steps * len(controllers) >= SHORT_RUN and processes <= MANY_PROCESSES


def start_numba() -> None:
    """numba loads most of itself with the first kernel. An agent does that before the grid waits for it."""
    COMPILED.function(clip)(0.0, 0.0, 0.0)


def precompile(scenario: Scenario) -> bool:
    """Fill numba's cache for a scenario's agents, and say whether it has kept all.

    Machine code depends on the types of a kernel's data, and on no size. So any small agent will do.
    """
    from gridseek_common.compiling.jit import cache_works

    start_numba()
    ders = {scenario.controller_of(der): der for der in scenario.der}
    for name, der in ders.items():
        controller = name if name in CONTROLLERS else "none"  # a user's own needs only the inbox's kernels
        own = {"der": der, "controller": controller, "control": scenario.control}
        Agents([AgentConfig.model_validate(own | _ANY_AGENT)], COMPILED)
    return cache_works()

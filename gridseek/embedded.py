"""The three roles in one process, passing their messages by hand."""

from pathlib import Path
from typing import Any

from common.console import Interrupts
from common.errors import InputError, RunError
from common.kernels import COMPILED, Engine
from common.messages import Broadcast
from coordinator import revival as coordinator_revival
from der_agent import revival as agent_revival
from grid_sim.core import Grid
from grid_sim.session import Session

PATIENCE_S = 1.0  # after Ctrl-C, for a step that compiles or hangs


class Loop:
    """The coordinator and the agents of a grid, afresh or from the `states` that a session holds."""

    def __init__(self, grid: Grid, engine: Engine = COMPILED, states: dict[str, Any] | None = None) -> None:
        self.grid, states = grid, states or {"coordinator": None, "agents": {}}
        self._names = [config.der.name for config in grid.agent_configs]
        self.coordinator = coordinator_revival.revive(grid.coordinator_config, states["coordinator"])
        saved = [states["agents"].get(name) for name in self._names]
        self.agents = agent_revival.revive(grid.agent_configs, saved, engine)

    def states(self) -> dict[str, Any]:
        saved = agent_revival.save(self.agents, self.grid.agent_configs)
        return {
            "coordinator": coordinator_revival.save(self.coordinator),
            "agents": dict(zip(self._names, saved, strict=True)),
        }

    def plan(self, *broadcasts: Broadcast) -> None:
        """Hand the grid the plans for its next step."""
        grid = self.grid
        grid.plans[:] = self.agents.step(grid.step, grid.telemetry, broadcasts)
        grid.plan_steps.fill(grid.step)


def run_embedded(folder: Path, progress: bool) -> None:
    status, reason, link, interrupts = "completed", "", None, Interrupts(PATIENCE_S)
    with Session(folder, progress) as session:
        try:
            with interrupts:
                link = _run(session, interrupts)
        except (RunError, InputError, OSError) as error:
            status, reason = "failed", str(error)
        except KeyboardInterrupt:
            pass
        if session.grid.running and (interrupts.cause or not reason):
            status, reason = "interrupted", f"interrupted by {interrupts.cause or 'Ctrl-C'}"
        with Interrupts():
            session.finish(status, reason, link)


def _run(session: Session, interrupts: Interrupts) -> dict[str, float]:
    """Returns what happened on the measurement link."""
    grid = session.grid
    loop = Loop(grid, states=session.members)
    if not session.resumed:
        loop.plan()
    while not interrupts.cause:
        broadcast = loop.coordinator.step(session.advance())
        if not grid.running:
            break
        loop.plan(broadcast)
        if session.checkpoint_due:
            session.members = loop.states()
            session.checkpoint()
    return loop.coordinator.link()

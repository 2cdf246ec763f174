"""The three roles in one process, passing their messages by hand."""

from pathlib import Path

import msgpack

from common.console import Interrupts
from common.errors import InputError, RunError
from common.kernels import COMPILED, Engine
from common.messages import Broadcast
from coordinator.core import Coordinator
from der_agent.core import Agents
from grid_sim.core import Grid
from grid_sim.session import Session


class Loop:
    """The coordinator and the agents of a grid."""

    def __init__(self, grid: Grid, engine: Engine = COMPILED) -> None:
        self.grid = grid
        self.coordinator = Coordinator(grid.coordinator_config)
        self.agents = Agents(grid.agent_configs, engine)

    def plan(self, *broadcasts: Broadcast) -> None:
        """Hand the grid the plans for its next step."""
        grid = self.grid
        grid.plans[:] = self.agents.step(grid.step, grid.telemetry, broadcasts)
        grid.plan_steps.fill(grid.step)


def run_embedded(folder: Path, progress: bool) -> None:
    session = Session(folder, progress)
    grid, members = session.grid, session.members
    names = [der.name for der in session.scenario.der]
    status, reason, link = "completed", "", None
    with Interrupts() as interrupts:
        try:
            loop = Loop(grid)
            if session.resumed:
                if members["coordinator"]:
                    loop.coordinator.restore(msgpack.unpackb(members["coordinator"]))
                states = [members["agents"].get(name) for name in names]
                loop.agents.restore([state and msgpack.unpackb(state) for state in states])
            else:
                loop.plan()
            while not interrupts.cause:
                broadcast = loop.coordinator.step(session.advance())
                if not grid.running:
                    break
                loop.plan(broadcast)
                if session.checkpoint_due:
                    members["coordinator"] = msgpack.packb(loop.coordinator.snapshot())
                    members["agents"] = dict(
                        zip(names, map(msgpack.packb, loop.agents.snapshot()), strict=True)
                    )
                    session.checkpoint()
            link = loop.coordinator.link()
            if grid.running:
                status, reason = "interrupted", f"interrupted by {interrupts.cause}"
        except (RunError, InputError) as error:
            status, reason = "failed", str(error)
        session.finish(status, reason, link)

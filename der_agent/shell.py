"""One or more agents on their sockets."""

import logging
from collections import deque
from collections.abc import Callable

import msgpack
import numpy as np

from common import bus
from common.client import GridLine
from common.errors import InputError
from common.kernels import Engine
from common.keys import Key
from common.messages import AgentConfig
from common.wire import Message
from der_agent.core import Agents
from der_agent.feed import Feed

log = logging.getLogger("gridseek")
COMPILE_FROM = 16  # agents in a process; below this, numba's memory and start-up are not repaid


class Shell:
    def __init__(
        self,
        line: GridLine,
        size: int,
        key: Key | None,
        insecure: bool,
        adjust: Callable[[AgentConfig], AgentConfig],
    ) -> None:
        self._line, self._size, self._key, self._insecure, self._adjust = line, size, key, insecure, adjust
        self._engine = Engine(compiled=size >= COMPILE_FROM)
        self._welcomes: list[Message] = []
        self._waiting: deque[Message] = deque()
        self._agents: Agents | None = None
        self._feed: Feed | None = None
        self._run, self._width, self._step = -1, 0, -1

    def serve(self) -> None:
        """Returns only by the exception with which the line ends."""
        try:
            while True:
                message = self._waiting.popleft() if self._waiting else self._line.receive()
                if message is None:
                    continue
                if message["type"] == "welcome":
                    self._welcome(message)
                elif message["type"] == "route":
                    self._route(message)
                elif (
                    self._agents and len(message["telemetry"]) == self._size and message["step"] > self._step
                ):
                    self._tick(self._agents, message)
                else:
                    self._line.dropped["replayed"] += 1
        finally:
            if self._feed:
                self._feed.close()

    def _welcome(self, message: Message) -> None:
        self._welcomes[message["part"] :] = [message]
        if len(self._welcomes) != self._size:
            return
        self._step = -1
        if message["run"] == self._run:
            return  # the same run after a break in the line: what is in memory is newer than any checkpoint
        try:
            configs = [AgentConfig.model_validate(welcome["config"]) for welcome in self._welcomes]
        except ValueError:
            raise InputError(
                "the grid's welcome is not understood; use the same gridseek on both sides"
            ) from None
        configs = [self._adjust(config) for config in configs]
        self._agents, self._run, self._width = Agents(configs, self._engine), message["run"], configs[0].width
        if any(states := [welcome["state"] for welcome in self._welcomes]):
            try:
                self._agents.restore([state and msgpack.unpackb(state) for state in states])
                log.info("back with the state of the last checkpoint")
            except (ValueError, KeyError, TypeError, IndexError):
                log.warning("the checkpoint was made with other settings; starting afresh")
                self._agents = Agents(configs, self._engine)

    def _route(self, message: Message) -> None:
        address = bus.on_host(message["address"], bus.host_of(self._line.address))
        bus.ensure_safe(address, self._key, self._insecure)
        if self._feed:
            self._feed.close()
            self._feed = None
        self._feed = Feed(address, self._key, message["key"], self._run, self._width, self._line.dropped)

    def _news(self) -> bool:
        """Whether the grid has more to say. A new route is taken at once, since a wait may depend on it."""
        for _ in range(8):
            if message := self._line.receive(bus.NOBLOCK):
                self._waiting.append(message)
        return bool(self._waiting)

    def _tick(self, agents: Agents, tick: Message) -> None:
        step, telemetry = tick["step"], tick["telemetry"]
        broadcasts = self._feed.gather(step, tick["wait_s"], self._news) if self._feed else []
        if self._waiting and self._waiting[0]["type"] == "route" and not broadcasts:
            self._waiting.insert(1, tick)
            return
        self._step = step
        if self._engine.compiled:
            rows = agents.step(step, np.array(telemetry, float), broadcasts).tolist()
        else:
            rows = agents.step(step, telemetry, broadcasts)
        if tick["checkpoint"]:
            for part, state in enumerate(agents.snapshot()):
                self._line.send({"type": "state", "step": step, "part": part, "state": msgpack.packb(state)})
        self._line.send({"type": "plan", "step": step, "rows": rows})

"""The grid on its socket, under the lock-step or the real-time clock."""

import logging
import time
from collections.abc import Callable
from typing import Any

from common import bus, keys, wire
from common.console import Interrupts
from common.errors import PeerError, RunError
from common.messages import DEAF, PLAN_WIDTH
from common.options import orphaned
from common.wire import Message
from grid_sim.members import Member, Members
from grid_sim.session import Session

log = logging.getLogger("gridseek")
ROLL_CALL_S = 0.25
SLOW_S = 4.0  # longer than heartbeats may be missed, so the dead are never called slow
WARM_UP_STEPS = 2  # kernels compile in these, so even the real-time clock waits for them
BROADCAST_SHARE = 0.5  # of a real-time step, for which an agent waits for its broadcast


class Interrupted(Exception):
    pass


class Server:
    def __init__(
        self, listener: bus.Listener, session: Session, speed: float | None, dashboard: bool
    ) -> None:
        self._session, self._grid, self._rules, self._speed = (
            session,
            session.grid,
            session.scenario.membership,
            speed,
        )
        self._socket = listener.socket
        self._members = Members(listener, session, self._on_message, self._on_change)
        agents = [keys.agent(der.name) for der in session.scenario.der]
        self._expected = ["coordinator", *agents, *["dashboard"] * dashboard]
        self._interrupts = Interrupts()
        self._started = self._ending = False
        self._waiting: set[Member] = set()  # those whose plan or state for this step is due
        self._measurement: Message | None = None
        self._roll_call_at = self._coordinator_lost_at = time.monotonic()
        self._deaf: set[Member] = set()
        self._measurement_link: Any = None
        self._late_steps = self._late_plans = self._overruns = 0

    def serve(self, on_start: Callable[[], None]) -> dict[str, Any]:
        """Run to the end, whatever that is, and return the metrics."""
        status, reason = "completed", ""
        with self._interrupts:
            try:
                self._assemble()
                on_start()
                self._run()
            except Interrupted as cause:
                status, reason = "interrupted", f"interrupted by {cause}"
            except (RunError, OSError) as error:
                status, reason = "failed", str(error)
            self._part(*(("collapsed", self._grid.collapse) if self._grid.collapse else (status, reason)))
            timing = {
                "speed": self._speed,
                "late_steps": self._late_steps,
                "overruns": self._overruns,
                "late_plans": self._late_plans,
            }
            return self._session.finish(
                status,
                reason,
                self._measurement_link,
                dropped=dict(self._members.dropped),
                realtime=timing if self._speed else None,
            )

    def _assemble(self) -> None:
        began, told = time.monotonic(), 0.0
        while missing := [seat for seat in self._expected if seat not in self._members.seats]:
            waited_s = time.monotonic() - began
            if waited_s > self._rules.join_timeout and not self._socket.poll(0):
                if "coordinator" in missing or self._rules.on_loss == "stop":
                    raise RunError(f"{', '.join(missing[:10])} did not join within membership.join_timeout")
                for seat in missing:
                    self._session.incident(seat, "has not joined; starting without it")
                break
            if waited_s > told + 3:
                told = waited_s + 27
                log.info("waiting for %s", ", ".join(missing[:10]))
            self._listen()
        self._started = True

    def _run(self) -> None:
        grid, session, checkpoint = self._grid, self._session, False
        first, period_s = grid.step, 1 / (self._speed or 1)
        origin = time.monotonic()
        if not session.resumed:
            self._ask(False, False)
        while grid.running:
            on_clock, lag_s = bool(self._speed) and grid.step >= first + WARM_UP_STEPS, 0.0
            if on_clock:
                lag_s = self._wait_until(
                    origin + (grid.step - first - WARM_UP_STEPS + 1) * period_s, period_s
                )
            else:
                self._wait_for_all()
            if checkpoint:
                session.checkpoint()
            step, valid, p0_ref_kw, values = session.advance(lag_s)
            if not on_clock:
                origin = time.monotonic()
            checkpoint = session.checkpoint_due and grid.running
            self._measurement = {
                "type": "measurement",
                "step": step,
                "valid": valid,
                "p0_ref_kw": p0_ref_kw,
                "values": values.tobytes(),
                "checkpoint": checkpoint,
            }
            self._waiting.clear()
            self._publish()
            if grid.running:
                self._ask(checkpoint, bool(self._speed) and grid.step >= first + WARM_UP_STEPS)

    def _publish(self) -> None:
        began = time.monotonic()
        while self._measurement and (coordinator := self._members.seats.get("coordinator")):
            if self._members.send(coordinator.identity, self._measurement) != "full" or self._speed:
                if self._measurement["checkpoint"]:
                    self._waiting.add(coordinator)
                return
            if time.monotonic() - began > self._rules.slow_timeout:
                self._members.dismiss(coordinator, "it has stopped reading")
            self._listen(0.001)

    def _ask(self, checkpoint: bool, on_clock: bool) -> None:
        step, telemetry = self._grid.step, self._grid.telemetry.tolist()
        wait_s = BROADCAST_SHARE / self._speed if on_clock and self._speed else self._rules.slow_timeout / 2
        tick = {"type": "tick", "step": step, "wait_s": wait_s, "checkpoint": checkpoint}
        for agent in self._members.agents:
            tick["telemetry"], agent.asked = [telemetry[row] for row in agent.rows], step
            self._members.send(agent.identity, tick)
            self._waiting.add(agent)

    def _listen(self, timeout_s: float | None = None) -> None:
        """Handle one message or wait a moment; now and then see who is still there."""
        if timeout_s is None or self._socket.poll(int(1000 * timeout_s)):
            self._members.receive()
        if self._interrupts.cause and not self._ending:
            raise Interrupted(self._interrupts.cause)
        if (now := time.monotonic()) - self._roll_call_at >= ROLL_CALL_S:
            self._roll_call_at = now
            self._members.roll_call()
            self._session.flush()
            if orphaned() and not self._ending:
                raise Interrupted("the death of `gridseek run`")

    def _wait_for_all(self) -> None:
        began = time.monotonic()
        if not self._waiting:
            self._listen(0)
        while self._waiting or "coordinator" not in self._members.seats:
            self._listen()
            if self._roll_call_at - began > min(SLOW_S, self._rules.slow_timeout):
                began = self._judge_the_slow(began)

    def _judge_the_slow(self, began: float) -> float:
        """Returns the time from which the wait counts: nobody is to blame while the coordinator is away."""
        now, timeout_s = time.monotonic(), self._rules.slow_timeout
        if "coordinator" not in self._members.seats:
            if now - self._coordinator_lost_at > timeout_s:
                raise RunError(f"the coordinator was lost, and did not return within {timeout_s:g} s")
            return now - min(SLOW_S, timeout_s) + 2 * ROLL_CALL_S
        for member in list(self._waiting):
            compiling = len(member.rows) > 1 and member.plans < WARM_UP_STEPS
            if now - began > (max(timeout_s, self._rules.join_timeout) if compiling else timeout_s):
                self._members.dismiss(member, f"it is alive, but gave no answer within {timeout_s:g} s")
            elif not member.slow and not compiling:
                member.slow = True
                self._session.incident(str(member), "is slow but alive; waiting for it")
        return began

    def _wait_until(self, deadline: float, period_s: float) -> float:
        """Returns how late the step starts. Deadlines are absolute, so lateness does not add up."""
        overrun = time.monotonic() > deadline
        while (left_s := deadline - time.monotonic()) > 0.002:
            self._listen(min(left_s - 0.001, ROLL_CALL_S))
        time.sleep(max(0.0, left_s))
        for _ in range(1 + 4 * len(self._members.agents) + len(self._grid.plans)):
            if not self._members.receive(bus.NOBLOCK):
                break
        self._listen(0)
        lag_s = max(0.0, time.monotonic() - deadline)
        unanswered = [agent for agent in self._members.agents if agent.answered < agent.asked]
        self._overruns += overrun
        self._late_plans += len(unanswered)
        self._late_steps += bool(overrun or unanswered or lag_s > period_s / 2)
        for agent in unanswered:
            if not agent.slow and agent.plans and (agent.asked - agent.answered) * period_s > SLOW_S:
                agent.slow = True
                self._session.incident(str(agent), "is slow but alive; going on")
        return lag_s

    def _on_message(self, member: Member, message: Message) -> None:
        kind, grid = message["type"], self._grid
        if kind == "plan":
            step, rows = message["step"], message["rows"]
            if not member.answered < step <= member.asked:
                raise PeerError("replayed")
            if not rows or len(rows) != len(member.rows):
                raise PeerError("malformed")
            for at, row in zip(member.rows, rows, strict=True):
                grid.plans[at], grid.plan_steps[at] = row + [0.0] * (PLAN_WIDTH - len(row)), step
            member.answered, member.plans = step, member.plans + 1
            self._waiting.discard(member)
            if (grid.plans[member.rows[0], DEAF] > 0) != (member in self._deaf):
                self._deaf ^= {member}
                self._session.incident(
                    str(member),
                    "hears no broadcast; ramping to its safe setpoint"
                    if member in self._deaf
                    else "hears broadcasts again",
                )
        elif kind == "state":
            self._keep_state(member, message)
        else:
            self._members.dropped.update(
                {
                    f"{wire.printable(name)} (at a member)": int(n)
                    for name, n in message.get("dropped", {}).items()
                    if len(self._members.dropped) < 100
                }
            )
            if member.role == "coordinator":
                self._measurement_link = message.get("link")
            self._members.remove(
                member, f"it left: {wire.printable(message.get('reason', '')) or 'no reason given'}"
            )

    def _keep_state(self, member: Member, message: Message) -> None:
        stamp = message["step"], message["part"]
        if stamp <= member.saved or message["step"] > self._grid.step:
            raise PeerError("replayed")
        member.saved = stamp
        if member.role == "coordinator":
            self._session.members["coordinator"] = message["state"]
            self._waiting.discard(member)
        elif message["part"] < len(member.rows):
            self._session.members["agents"][member.names[message["part"]]] = message["state"]
        else:
            raise PeerError("malformed")

    def _on_change(self, member: Member, cause: str) -> None:
        self._waiting.discard(member)
        self._deaf.discard(member)
        if self._ending or member.role == "dashboard":
            return
        if cause:
            self._session.incident(str(member), f"is lost: {cause}")
            if member.role == "coordinator":
                self._coordinator_lost_at = time.monotonic()
            elif self._started and self._rules.on_loss == "stop" and not self._speed:
                raise RunError(f'{member} is lost ({cause}), and membership.on_loss is "stop"')
        elif self._started:
            self._session.incident(str(member), "has joined", logging.INFO)
            if member.role == "coordinator":
                self._publish()

    def _part(self, status: str, reason: str) -> None:
        """Tell everyone that it is over, and give them a moment to answer with their counts."""
        self._ending, deadline = True, time.monotonic() + (3 if status == "completed" else 0.7)
        told: set[Member] = set()
        while self._members.by_identity and time.monotonic() < deadline:
            for member in set(self._members.by_identity.values()) - told:
                if not self._members.send(
                    member.identity, {"type": "stop", "status": status, "reason": reason[:900]}
                ):
                    told.add(member)
            self._listen()

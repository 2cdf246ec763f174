"""What a user's controller is shown: all that the bundled model-free controllers read from their seats."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from der_agent.inbox import Inbox, Past, Status
from gridseek_common.kernels import Array
from gridseek_common.messages import AgentConfig, Constraints
from gridseek_common.scenario.control import Control
from gridseek_common.scenario.hardware import Datasheet, Metering

Pair = tuple[float, float]


class Constraint(NamedTuple):
    """What a column of `Signal.g` holds. It can be the key of a dict."""

    kind: str
    """One of "lower_voltage", "upper_voltage", "loading", "export" and "import"."""
    number: int
    """Which node, branch or head limit it is, counted from 0."""
    per_kw: float | None = None
    """For the limits at the head: by how much the value grows for a kW that is injected."""


@dataclass(frozen=True)
class Context:
    """What an agent is told once, when it joins. It holds nothing about the network."""

    index: int
    """The place of this DER in the fleet, from 0."""
    seed: int
    """The scenario's seed."""
    cost_p: float
    """Its own cost is cost_p p^2 + cost_q q^2 + cost_target (p - preferred_kw)^2."""
    cost_q: float
    """See `cost_p`."""
    cost_target: float
    """See `cost_p`."""
    control: Control
    """The scenario's `[control]` keys as attributes, with the weights in use, such as `tracking_weight`."""
    fleet_kva: float
    """The rating of all DERs that act on the broadcasts."""
    kind_kva: float
    """The part of it that is of this DER's kind."""
    fleet_flexibility: float
    """Their sum of 1 / (cost_p + cost_target)."""
    datasheet: Datasheet
    """Its inverter: `q_response_s`, `p_response_s`, `p_ramp_s` and `setpoint_every_s`."""
    metering: Metering
    """The meters: `every_s` and `averaging`."""


@dataclass(frozen=True)
class Signal:
    """A broadcast, and what this device did in the step that it describes."""

    time_s: float
    """The start of the step that was measured."""
    p0_ref_kw: float
    """The reference for the head power; 0 where the scenario has none."""
    p0_kw: tuple[float, float, float]
    """The head power in the plus, minus and nominal slots."""
    g: Array
    """Constraint values: a row a slot, a column a constraint. Positive is a violation."""
    constraints: tuple[Constraint, ...] = ()
    """What each column of `g` holds. Past `control.max_constraints`, this can change."""
    age_s: float = 0.0
    """How late it is; 0 if it describes the step before this one."""
    applied: Pair | None = None
    """The device's mean (p_kw, q_kvar) in the measured step. None if the agent was not there."""
    probe: Pair = (0.0, 0.0)
    """Half the difference between what it delivered in the plus and minus slots of that step."""
    v_pu: float | None = None
    """Its own voltage in that step."""


@dataclass(frozen=True)
class Observation:
    """The device as a step starts, and the broadcast that has newly arrived, if one has."""

    time_s: float
    """When the step starts, by the agent's clock."""
    p_kw: float
    """What the device delivered at the end of the last step. Injection is positive."""
    q_kvar: float
    """Likewise, reactive power."""
    p_min_kw: float
    """Its limits in this step. The grid projects a setpoint that lies outside them."""
    p_max_kw: float
    """Negative for a car that must charge now."""
    s_max_kva: float
    """The limit on apparent power; 0 while the device is off."""
    soc_kwh: float
    """A battery's charge, or what a car has taken since it arrived."""
    v_pu: float
    """A noisy reading of its own voltage."""
    signal: Signal | None
    """The broadcast that has newly arrived."""
    preferred_kw: float = 0.0
    """The power that costs the device least. A car's lies beyond `p_min_kw`, the further the more urgent."""
    safe_kw: float = 0.0
    """The power that it gives when nobody steers it."""
    applied: tuple[Pair, ...] = ()
    """The (p_kw, q_kvar) that it really delivered in the three slots of the last step, by its own meter."""
    followed_s: float | None = None
    """The start of the step whose setpoints it last followed. None if it follows none."""
    restart: bool = False
    """True in the first step, and after the fail-safe or a break. Start again from `p_kw` and `q_kvar`."""
    context: Context | None = None
    """The same in every step. It is None only in an observation that you make yourself."""


_DEVICE = operator.attrgetter(
    *("p_plus_kw", "q_plus_kvar", "p_minus_kw", "q_minus_kvar", "p_kw", "q_kvar"),
    *("p_min_kw", "p_max_kw", "s_max_kva", "soc_kwh", "v_pu", "preferred_kw", "safe_kw", "plan_step"),
)


class Observer:
    """Copies from the seats, so that nothing that a controller keeps or changes reaches another."""

    def __init__(self, configs: Sequence[AgentConfig], inbox: Inbox) -> None:
        self._inbox, self._start_s, self._kinds = inbox, configs[0].start_s, configs[0].constraints
        self._contexts = list(map(_context, configs))
        self._layout, self._columns = 0.0, constraints_of(self._kinds, range(configs[0].width))
        self._first_columns = self._columns

    def look(self, n: int, i: int) -> Observation:
        """For the n-th of the configs, whose seat is `i`."""
        seats = self._inbox.seats
        status = seats["status"][i]
        *slots, p_min, p_max, s_max, soc, v, preferred, safe, followed = map(
            float, _DEVICE(seats["device"][i])
        )
        return Observation(
            time_s=self._start_s + int(status.local_step),
            p_kw=slots[4],
            q_kvar=slots[5],
            p_min_kw=p_min,
            p_max_kw=p_max,
            s_max_kva=s_max,
            soc_kwh=soc,
            v_pu=v,
            signal=self._signal(status, seats["history"][i]) if status.fresh else None,
            preferred_kw=preferred,
            safe_kw=safe,
            applied=tuple(zip(slots[::2], slots[1::2], strict=True)),
            followed_s=self._start_s + followed if followed >= 0 else None,
            restart=bool(status.restart),
            context=self._contexts[n],
        )

    def _signal(self, status: Status, history: Sequence[Past]) -> Signal:
        news, place, measured = self._inbox.news, status.place, int(status.measured)
        head, past = news["head"][place], history[measured % len(history)]
        if head.layout and head.layout != self._layout:
            self._layout, self._columns = (
                head.layout,
                constraints_of(self._kinds, news["ids"][place].tolist()),
            )
        known = past.step == measured
        return Signal(
            time_s=self._start_s + measured,
            p0_ref_kw=float(head.reference_kw),
            p0_kw=(float(head.p0_plus_kw), float(head.p0_minus_kw), float(head.p0_kw)),
            g=news["g"][place].copy(),
            constraints=self._columns if head.layout else self._first_columns,
            age_s=float(status.age),
            applied=(float(past.p_kw), float(past.q_kvar)) if known else None,
            probe=(float(status.probe_p_kw), float(status.probe_q_kvar)),
            v_pu=float(past.v_pu) if known else None,
        )


def _context(config: AgentConfig) -> Context:
    costs: dict[str, Any] = {key: config.der.number(key) for key in ("cost_p", "cost_q", "cost_target")}
    told = "index seed control fleet_kva kind_kva fleet_flexibility datasheet metering"
    return Context(**{key: getattr(config, key) for key in told.split()} | costs)


def constraints_of(kinds: Constraints, ids: Sequence[float]) -> tuple[Constraint, ...]:
    def one(number: int) -> Constraint:
        for kind, count in (
            ("lower_voltage", kinds.nodes),
            ("upper_voltage", kinds.nodes),
            ("loading", kinds.branches),
        ):
            if number < count:
                return Constraint(kind, number)
            number -= count
        per_kw = kinds.head_slopes[number]
        return Constraint("export" if per_kw > 0 else "import", number, per_kw)

    return tuple(one(int(each)) for each in ids)

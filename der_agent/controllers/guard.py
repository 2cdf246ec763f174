"""The guard: the last word on a setpoint. It trusts no slope and no broadcast, only the device's own sensor.

With the rating S, and the distances `above` and `below` from the device's own voltage to the limits that the
controllers aim for, a setpoint may differ from the last one by

    -guard_q S f(below)           <=  dq  <=  guard_q S f(above)
    -guard_p S f(below + margin)  <=  dp  <=  guard_p S f(above + margin)

    f(d) = d (1 + max(0, d) / guard_far_pu) / (1 + delay / guard_delay_s)

So a move slows as it nears a limit, and past the limit it is turned back. These are control barriers; compare
Colot and others, arXiv 2312.12267. Reactive power turns first, as it costs no energy.

Active power is never forced below 0, nor above what the device gives when left alone. If the device's own
voltage does not answer (see `trial`), as at a regulator, the guard forces it no further than back to that.
"""

import math
from dataclasses import dataclass

from der_agent.controllers.trial import Trial, call_off, is_given_up, try_out
from der_agent.controllers.tuning import Tuning
from gridseek_common.kernels import clip, kernel
from gridseek_common.messages import AgentConfig, Telemetry

Pair = tuple[float, float]


@dataclass(slots=True, kw_only=True)
class Guard(Trial):
    on: bool  # false where the scenario asks for no voltage control at this device
    rating: float
    reactive: bool  # whether the device may give reactive power
    v_min_pu: float
    v_max_pu: float
    margin_pu: float  # by which those two lie inside the true limits
    reading_age_s: float  # the mean age of its own reading


def guard_of(config: AgentConfig) -> Guard:
    limits = config.constraints
    return Guard(
        on=limits.nodes > 0 and not limits.own_ignored,
        rating=config.der.s_kva,
        reactive=config.der.gives_reactive,
        v_min_pu=limits.v_min_pu,
        v_max_pu=limits.v_max_pu,
        margin_pu=config.control.voltage_margin_pu,
        reading_age_s=max(0, config.metering.own().every_s - 1) / 2,
    )


@kernel
def terminal(device: Telemetry) -> Pair:
    """The lowest and the highest of the device's phases, in pu. An older grid tells only their mean."""
    return (device.v_low_pu, device.v_high_pu) if device.v_high_pu > 0 else (device.v_pu, device.v_pu)


@kernel
def within_limits(device: Telemetry, p: float, q: float) -> Pair:
    """What the device can give of (p, q), active power first."""
    p = clip(p, device.p_min_kw, device.p_max_kw)
    room = math.sqrt(max(0.0, device.s_max_kva * device.s_max_kva - p * p))
    return p, clip(q, -room, room)


@kernel
def _widened(tuned: Tuning, distance_pu: float) -> float:
    return distance_pu * (1 + max(0.0, distance_pu) / tuned.guard_far_pu)


@kernel
def _between(value: float, least: float, most: float) -> float:
    """The bounds cross where one phase is too high and another too low. It then keeps to the middle."""
    return clip(value, least, most) if least <= most else (least + most) / 2


@kernel
def protect(
    tuned: Tuning, guard: Guard, device: Telemetry, last: Pair, wanted: Pair, step: int, delay_s: float
) -> Pair:
    """The setpoint that is nearest to the `wanted` one, and safe.

    Args:
        tuned: The tuned numbers.
        guard: This device's guard.
        device: Its telemetry.
        last: What this function returned a step ago, in kW and kvar.
        wanted: The controller's setpoint, likewise.
        step: The present step.
        delay_s: How much later than it should the device's voltage shows a setpoint.
    """
    p, q = wanted
    if guard.on and device.v_pu > 0:
        v_low, v_high = terminal(device)
        above, below = guard.v_max_pu - v_high, v_low - guard.v_min_pu
        if min(above, below) < -max(guard.margin_pu, tuned.faint * tuned.trial_pu):
            effort = (device.p_kw + device.q_kvar) / guard.rating
            try_out(tuned, guard, device.v_pu, tuned.effort_pu * effort, step)
        else:
            call_off(guard)

        pace = guard.rating / (1 + (delay_s + guard.reading_age_s) / tuned.guard_delay_s)
        most_p = max(0.0, last[0] + tuned.guard_p * pace * _widened(tuned, above + guard.margin_pu))
        least_p = min(
            device.safe_kw, last[0] - tuned.guard_p * pace * _widened(tuned, below + guard.margin_pu)
        )
        most_q = last[1] + tuned.guard_q * pace * _widened(tuned, above)
        least_q = last[1] - tuned.guard_q * pace * _widened(tuned, below)
        if is_given_up(tuned, guard, step):
            most_p, most_q, least_q = max(most_p, device.safe_kw), max(most_q, 0.0), min(least_q, 0.0)
        p, q = _between(p, least_p, most_p), _between(q, least_q, most_q)
    return within_limits(device, p, q if guard.reactive else 0.0)

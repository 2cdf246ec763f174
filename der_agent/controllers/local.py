"""The baselines that need no broadcast: `none` and `volt-var`.

Volt-var is the default of IEEE 1547-2018 for category B. The target is 44 % of the rating in kvar at 0.92 pu
and the opposite at 1.08 pu, with straight lines to a dead band from 0.98 to 1.02 pu. The output follows it
with a first-order lag that covers 90 % of a change in 5 s.

A PV may have a setting of its own, as one that was adopted from the network has. `none` follows its power
factor or its curve. `volt-var` follows its curve in the place of the default.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from der_agent.controllers.seam import KernelLaw
from der_agent.inbox import News, Seat, write_plan
from gridseek_common.bundles import Bundles
from gridseek_common.devices.own_setting import REACTIVE, Setting, curve_kvar, setting_of, within_rating
from gridseek_common.kernels import Engine, Floats, clip, kernel
from gridseek_common.messages import AgentConfig

DEADBAND_PU, FULL_PU, Q_SHARE = 0.02, 0.08, 0.44
RESPONSE = 1 - 0.1 ** (1 / 5)


@dataclass(slots=True)
class Droop:
    q_share: float
    q_kvar: float = 0.0


class Memory(NamedTuple):
    agent: Droop
    setting: Setting
    curve: Floats


@kernel
def decide(own: Memory, seat: Seat, news: News) -> None:
    a, setting, device, s_max = own.agent, own.setting, seat.device, seat.device.s_max_kva
    v_pu = device.v_pu if device.v_pu > 0 else 1.0
    if setting.points:
        target = curve_kvar(setting, own.curve, s_max, device.safe_kw, v_pu)
    else:
        sag = 1 - v_pu
        droop = clip((sag - clip(sag, -DEADBAND_PU, DEADBAND_PU)) / (FULL_PU - DEADBAND_PU), -1.0, 1.0)
        target = a.q_share * s_max * droop
    fixed_kvar = setting.kvar_per_kw * device.safe_kw
    if setting.points and seat.status.step == 0:  # it has followed its curve before, and no reading is in yet
        a.q_kvar = target = device.q_kvar - fixed_kvar
    a.q_kvar = clip(a.q_kvar + RESPONSE * (target - a.q_kvar), -s_max, s_max)
    p, q = within_rating(setting.priority, s_max, device.safe_kw, a.q_kvar + fixed_kvar)
    write_plan(seat.plan, p, q, 0.0, 0.0)


class Uncontrolled(KernelLaw):
    """Every device gives its uncontrolled power, at unity power factor or by its own setting."""

    decide = decide
    q_share = 0.0

    def memory(self, configs: Sequence[AgentConfig], ring_length: int, engine: Engine) -> Bundles[Memory]:
        settings, curves = zip(*(setting_of(config.der) for config in configs), strict=True)
        return Bundles(
            Memory,
            engine,
            agent=[Droop(self.q_share * config.der.gives_reactive) for config in configs],
            setting=[self.kept(setting) for setting in settings],
            curve=np.array(curves),
        )

    def kept(self, setting: Setting) -> Setting:
        """What this controller follows of a device's own setting."""
        return setting


class VoltVar(Uncontrolled):
    """Reactive power from the device's own voltage, with priority over its uncontrolled active power."""

    q_share = Q_SHARE

    def kept(self, setting: Setting) -> Setting:
        has_curve = setting.points > 1  # a single point is a fixed reactive power
        return setting if has_curve else Setting(0.0, 0, False, REACTIVE)

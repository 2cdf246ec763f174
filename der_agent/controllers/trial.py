"""Whether a broken limit answers the fleet. It needs no slope, so it also finds a meter that is stuck.

The *stir* s is a measure of what the fleet does, which a device takes at its own terminal. A *trial* runs
while the limit is broken, and ends once the stir has changed by `trial_pu`.

    the limit is silent  if  (change of its voltage) / (change of s)  <  faint

A silent limit is given up. All agents try it again at the same time, every `retry_s`, since one device alone
may be too small to get an answer.
"""

import math
from dataclasses import dataclass

from der_agent.controllers.tuning import Tuning
from gridseek_common.kernels import kernel


@dataclass(slots=True, kw_only=True)
class Trial:
    first_value: float = math.inf  # of the limit, as the present trial began; infinite if there is none
    first_stir: float = 0.0
    silent: bool = False
    judged_at: int = -1  # the step in which the last trial ended


@kernel
def call_off(trial: Trial) -> None:
    """For a limit that is not broken. While it is being held, it stands still although it answers."""
    trial.first_value = math.inf


@kernel
def try_out(tuned: Tuning, trial: Trial, value: float, stir: float, step: int) -> None:
    """Follow a broken limit. `value` is its voltage in pu, give or take a constant."""
    if trial.first_value < math.inf:
        stirred = stir - trial.first_stir
        if abs(stirred) < tuned.trial_pu:
            return
        trial.silent, trial.judged_at = (value - trial.first_value) / stirred < tuned.faint, step
    trial.first_value, trial.first_stir = value, stir


@kernel
def is_given_up(tuned: Tuning, trial: Trial, step: int) -> bool:
    """Whether it was found silent since the last time for a retry."""
    return bool(trial.silent) and step // tuned.retry_s == trial.judged_at // tuned.retry_s

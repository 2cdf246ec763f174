"""Every tuned number of `learned`, `model-based` and the guard.

Each agent has its own copy, so an experiment can change one without compiling again. docs/controllers.md
explains the mechanisms, and tests/support/mechanisms.py names the case that needs each of them.
"""

from dataclasses import dataclass

LONGEST_SHIFT = 8  # steps: the longest dead time, and the oldest reading, that an agent looks for
FIRST_WEAKNESS_PU = 0.4  # until a device has moved, its guard takes the grid to be very weak


@dataclass(slots=True)
class Tuning:
    # The guard.
    guard_q: float = 0.6  # ratings a second, for each pu between the device's voltage and a limit
    guard_p: float = 3.0  # likewise; with less, a PV near the limit is slow to take up its sun
    guard_far_pu: float = 0.03  # this far inside a limit it allows twice that, so batteries can track
    weak_pu: float = 0.15  # times a second: with a greater weakness x delay, the guard would swing
    least_moves: float = 0.001  # in ratings squared: smaller moves are lost in the noise of its own sensor
    guard_memory_s: float = 1000.0  # of the weakness, which changes only if the network is switched

    # Giving up.
    trial_pu: float = 0.01  # the move of the device's own voltage that ends a trial: ten times the noise
    effort_pu: float = 0.04  # what a move by the whole rating counts as, so that spare q can end a trial
    faint: float = 0.2  # a limit answers if it moves by this share of the device's own voltage
    retry_s: float = 300.0  # a limit that was given up is tried again this often...
    retry_readings: int = 30  # ...for this long, which ends before a regulator has made many steps against it
    costly: float = 30.0  # a stiffness past which a limit is tried, even if it is only just at its aim
    near_pu: float = 0.02  # a voltage this far above the device's own gets only its reactive power...
    far_pu: float = 0.03  # ...and, under `model-based`, one this far above gets nothing

    # The step.
    trust: float = 0.4  # the weight of a new reading; it tolerates slopes that are four times too small
    stiffening: float = 50.0  # the growth of ln y in a step, for each pu of excess
    stiffest: float = 1e5  # enough to outweigh a reference that is out of reach
    softening: float = 0.002  # the leak of ln y, which brings the agents' copies together again
    softening_alone: float = 0.03  # for a voltage with no reference against it: a regulator gets time to act
    wall: float = 10.0  # a constraint that a move would newly break counts this many times
    walls: int = 3  # the most such constraints in one step
    relief: float = 0.03  # of a loading limit, that one move may aim for; no guard sees a loading
    caution: float = 0.04  # a move along a constraint is resisted by this share of one across it
    rise: float = 0.01  # of its rating, by which a device takes up new sun within one round trip
    most_boost: float = 3.0  # a setpoint that a failed link leaves in force overshoots by this many moves
    fair_margin_pu: float = 0.004  # more, for `equal-share`: the guard must not single out the furthest PV

    # Timing.
    recent: float = 32.0  # the readings that a running mean covers
    clearly_longer: float = 0.5  # a longer delay is believed if it leaves this share of the present error...
    clearly_shorter: float = 0.75  # ...and a shorter one at this, so that a mistake does not last

    # The probes, as shares of the fleet's size.
    first_probe: float = 0.036  # its answer is several times a meter's noise
    first_symbols: float = 8.0  # for one cycle of three phases' codes; it then falls as 1 / time
    least_probe: float = 0.0024  # enough to follow slow changes
    unsure_probe: float = 0.006  # for a branch near its limit, until its slope shows
    least_size: float = 0.1  # of the fleet's rating, which is added to the head power to give that size
    near_loading: float = 0.03  # of a loading limit: from here on, active power is probed in any case

    # The estimator.
    usual_pu: float = 0.08  # a first guess of how far the whole fleet's reactive power moves a voltage...
    guess_spread: float = 2.0  # ...and its standard deviation, as a multiple of it
    apart_pu: float = 0.007  # a device whose voltage is this far from a node's has half the effect on it
    least_part: float = 0.1  # that is left for a low voltage, which may lie far from every device
    significant: float = 3.0  # standard deviations, past which a slope of a loading counts as shown
    first_odds: float = 10.0  # that the fleet moves a loading; a single car must give way to it
    memory_symbols: float = 225.0  # half an hour on `field` hardware
    loading_symbols: float = 12.0  # a loading's slopes turn with its flow

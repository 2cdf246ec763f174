"""Users' tables of load, PV, reference and delay values. docs/profiles.md states the rules."""

from grid_sim.profiles.delays import read_delays
from grid_sim.profiles.profile import describe, load_profile

__all__ = ["describe", "load_profile", "read_delays"]
